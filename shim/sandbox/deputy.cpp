#include "shim/sandbox/deputy.h"

#include <poll.h>
#include <sched.h>

#include <algorithm>

#include "base/files.h"
#include "base/process.h"
#include "shim/sandbox/binds.h"
#include "shim/sandbox/devices.h"

namespace brood::sandbox {
namespace {

// The file systems that show a namespace, which only its owner may mount.
using Shown = std::pair<std::string_view, int>;
constexpr Shown kShownNamespaces[] = {
    {"proc", CLONE_NEWPID}, {"mqueue", CLONE_NEWIPC}, {"sysfs", CLONE_NEWNET}};

Failure out_of_turn() { return fail("a message came out of turn"); }

Result<Fd> no_file(Result<> done) {
  return std::move(done).map([] { return Fd(); });
}

Result<Fd> open_user_namespace(pid_t process) {
  return open_file(fmt::format("/proc/{}/ns/user", process), O_RDONLY);
}

// One that has `maps`, and no process.
Result<Fd> make_user_namespace(const IdMaps& maps) {
  Birth birth{.namespaces = CLONE_NEWUSER, .life = [](ParentChannel& parent) -> Result<> {
                TRY(parent.receive());
                return {};
              }};
  Child holder = TRY(Child::start(birth));
  TRY(write_id_maps(holder.pid(), maps));
  return open_user_namespace(holder.pid());
}

// Takes privilege over the source's file system.
Result<> map_ids(const RootEntry& entry, pid_t process, int tree) {
  const IdMaps& maps = entry.options.id_maps;
  Fd ids = TRY(maps.empty() ? open_user_namespace(process) : make_user_namespace(maps));
  return context(map_mount_ids(tree, entry.options.idmap, ids.get()), "map the ids of {}",
                 entry.source);
}

// Never for a namespace that the container merely inherits: that would show it the host's.
Result<Fd> mount_joined(const RootEntry& entry, int joined_namespaces, pid_t process) {
  const Shown* shown = std::ranges::find(kShownNamespaces, entry.source, &Shown::first);
  if (shown == std::end(kShownNamespaces) || (joined_namespaces & shown->second) == 0) {
    return fail_code(EPERM, "mount {}", entry.source);
  }
  Fd pidfd = TRY(open_pidfd(process));
  Birth birth{.approach = [&]() -> Result<> {
                TRY(check(setns(pidfd.get(), shown->second), "mount {}", entry.source));
                return {};
              },
              .life = [&](ParentChannel& parent) -> Result<> {
                TRY(parent.expect<setup::Proceed>());
                const MountOptions& options = entry.options;
                Fd tree =
                    TRY(new_filesystem(entry.source, options.settings, options.attributes.value));
                return parent.send(setup::Request{.file = std::move(tree)});
              }};
  Child helper = TRY(Child::start(birth));
  TRY(helper.proceed());
  return TRY(helper.expect<setup::Request>()).file;
}

// Recent kernels empty the mounts beneath a detached one when its last descriptor is closed.
Result<> hold_while_alive(pid_t process, int tree) {
  Fd pidfd = TRY(open_pidfd(process));
  Birth birth{.kept_fds = {tree, pidfd.get()}, .life = [&](ParentChannel& parent) -> Result<> {
                TRY(make_undumpable());
                TRY(check(setsid(), "start a session"));
                TRY(check(chdir("/"), "leave the working directory"));
                for (int fd = 0; fd < 3; ++fd) close(fd);
                TRY(parent.expect<setup::Proceed>());
                TRY(parent.send(setup::Ready{}));
                pollfd ended{pidfd.get(), POLLIN, 0};
                TEMP_FAILURE_RETRY(poll(&ended, 1, -1));
                _exit(0);
              }};
  Child holder = TRY(Child::start(birth));
  TRY(holder.proceed());
  TRY(holder.expect<setup::Ready>());
  holder.let_go();
  return {};
}

Result<Fd> run_errand(const Mandate& mandate, pid_t child, const setup::Request& request) {
  if (mandate.root == nullptr && request.errand != Errand::kSetScheduler) return out_of_turn();
  auto entry_of = [&](RootEntry::Kind kind) -> Result<const RootEntry*> {
    const std::vector<RootEntry>& entries = mandate.root->entries;
    if (request.number >= entries.size() || entries[request.number].kind != kind)
      return out_of_turn();
    return &entries[request.number];
  };
  int file = request.file.get();
  switch (request.errand) {
    case Errand::kFindRoot:
      return open_in_root(file, mandate.root->rootfs, O_PATH);
    case Errand::kFindSource: {
      const RootEntry& bind = *TRY(entry_of(RootEntry::kBind));
      return open_in_root(file, bind.source,
                          O_PATH | (bind.options.follows_source ? 0 : O_NOFOLLOW));
    }
    case Errand::kCopySource:
      return copy_source_unlocked(*TRY(entry_of(RootEntry::kBind)));
    case Errand::kMapIds:
      return no_file(map_ids(*TRY(entry_of(RootEntry::kBind)), child, file));
    case Errand::kMountJoined:
      return mount_joined(*TRY(entry_of(RootEntry::kFilesystem)), mandate.joined_namespaces, child);
    case Errand::kMakeDevice:
      return make_device_holder(TRY(entry_of(RootEntry::kDevice))->device, child);
    case Errand::kMoveInterfaces:
      return no_file(move_interfaces(mandate.interfaces, child));
    case Errand::kSetScheduler:
      return no_file(mandate.scheduler ? set_scheduler(child, *mandate.scheduler) : out_of_turn());
    case Errand::kHoldRoot:
      return no_file(hold_while_alive(child, file));
  }
  return out_of_turn();
}

}  // namespace

Result<Fd> Deputy::send(Errand errand, size_t number, int file) const {
  if (parent_ == nullptr) return fail_code(EPERM, "there is no deputy to ask");
  Fd copy = file < 0 ? Fd() : TRY(duplicate(file));
  TRY(parent_->send(setup::Request{errand, number, std::move(copy)}));
  setup::Outcome outcome = TRY(parent_->expect<setup::Outcome>());
  if (!outcome.why.empty()) return Failure(Error{outcome.why, outcome.code});
  return std::move(outcome.file);
}

void serve_errands(Child& child, Mandate mandate) {
  child.serve_with(
      [mandate = std::move(mandate), pid = child.pid()](const setup::Request& request) {
        return run_errand(mandate, pid, request);
      });
}

}  // namespace brood::sandbox
