#include "shim/oci/errands.h"

#include <poll.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/process.h"
#include "shim/oci/interfaces.h"
#include "shim/oci/mounts.h"
#include "shim/oci/namespaces.h"
#include "shim/oci/payload.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {
namespace {

// The file systems that show a namespace, which only its owner may mount.
constexpr Keyword<int> kShownNamespaces[] = {
    {"proc", CLONE_NEWPID}, {"mqueue", CLONE_NEWIPC}, {"sysfs", CLONE_NEWNET}};

Result<Fd> no_file(Result<> done) {
  return std::move(done).map([] { return Fd(); });
}

Result<> map_ids(const Mount& mount, pid_t process, int tree) {
  Fd ids = TRY(mount.maps.empty() ? open_file(fmt::format("/proc/{}/ns/user", process), O_RDONLY)
                                  : make_user_namespace(mount.maps));
  return set_id_maps(tree, mount, ids.get());
}

// Never for a namespace that the container merely inherits: that would show it the host's.
Result<Fd> mount_joined(const Config& config, const Mount& mount, pid_t process) {
  const auto* shown = std::ranges::find(kShownNamespaces, mount.type, &Keyword<int>::name);
  const Namespaces& all = config.namespaces;
  if (shown == std::end(kShownNamespaces) || (all.listed & ~all.fresh & shown->value) == 0) {
    return fail_code(EPERM, "mount {}", mount.type);
  }
  Fd pidfd = TRY(open_pidfd(process));
  Birth birth{.approach = [&]() -> Result<> {
                TRY(check(setns(pidfd.get(), shown->value), "mount {}", mount.type));
                return {};
              },
              .life = [&](RuntimeChannel& runtime) -> Result<> {
                TRY(runtime.expect<message::Proceed>());
                Words settings = mount.settings;
                if (!mount.source.empty()) settings.push_back("source=" + mount.source);
                Fd tree =
                    TRY(sandbox::new_filesystem(mount.type, settings, mount.attributes.value));
                return runtime.send(message::Request{.file = std::move(tree)});
              }};
  Child helper = TRY(Child::start(birth));
  TRY(helper.proceed());
  return TRY(helper.expect<message::Request>()).file;
}

Result<Fd> make_device_for(const Device& device, pid_t process) {
  Fd holder = TRY(sandbox::new_filesystem("tmpfs", {"source=tmpfs"}, 0));
  TRY(check(mknodat(holder.get(), kDeviceName, device.mode, device.number), "mknod"));
  TRY(check(fchownat(holder.get(), kDeviceName, outer_id(process, "uid", device.uid).value_or(0),
                     outer_id(process, "gid", device.gid).value_or(0), 0),
            "chown"));
  TRY(check(fchmodat(holder.get(), kDeviceName, device.mode & 07777, 0), "chmod"));
  return holder;
}

// Recent kernels empty the mounts beneath a detached one when its last descriptor is closed.
Result<> hold_while_alive(pid_t process, int tree) {
  Fd pidfd = TRY(open_pidfd(process));
  Birth birth{.kept_fds = {tree, pidfd.get()}, .life = [&](RuntimeChannel& runtime) -> Result<> {
                TRY(hide_from_container());
                TRY(check(setsid(), "start a session"));
                TRY(check(chdir("/"), "leave the working directory"));
                for (int fd = 0; fd < 3; ++fd) close(fd);
                TRY(runtime.expect<message::Proceed>());
                TRY(runtime.send(message::Ready{}));
                pollfd ended{pidfd.get(), POLLIN, 0};
                TEMP_FAILURE_RETRY(poll(&ended, 1, -1));
                _exit(0);
              }};
  Child holder = TRY(Child::start(birth));
  TRY(holder.proceed());
  TRY(holder.expect<message::Ready>());
  holder.let_go();
  return {};
}

Result<Fd> run_errand(const Config& config, const Process& process, pid_t pid,
                      const message::Request& request) {
  int file = request.file.get();
  switch (request.errand) {
    case Errand::kFindRoot:
      return sandbox::open_in_root(file, config.root, O_PATH);
    case Errand::kFindSource: {
      const Mount& mount = config.mounts.at(request.index);
      return sandbox::open_in_root(file, mount.source,
                                   O_PATH | (mount.follows_source ? 0 : O_NOFOLLOW));
    }
    case Errand::kCloneSource:
      return clone_unlocked(config, config.mounts.at(request.index));
    case Errand::kMapIds:
      return no_file(map_ids(config.mounts.at(request.index), pid, file));
    case Errand::kMountJoined:
      return mount_joined(config, config.mounts.at(request.index), pid);
    case Errand::kMakeDevice:
      return make_device_for(config.devices.at(request.index), pid);
    case Errand::kMoveInterfaces:
      return no_file(move_interfaces(config, pid));
    case Errand::kSetScheduler:
      return no_file(set_scheduler(pid, process));
    case Errand::kHoldRoot:
      return no_file(hold_while_alive(pid, file));
  }
  return fail("a message came out of turn");
}

}  // namespace

Result<Fd> ask(const RuntimeChannel& runtime, Errand errand, size_t index, int file) {
  Fd copy = file < 0 ? Fd() : TRY(duplicate(file));
  TRY(runtime.send(message::Request{errand, index, std::move(copy)}));
  message::Outcome outcome = TRY(runtime.expect<message::Outcome>());
  if (!outcome.why.empty()) return Failure(Error{outcome.why, outcome.code});
  return std::move(outcome.file);
}

// From the caller's root, so that a copy of the mount keeps the flags that the kernel has locked
// against the user namespace. A copy from the runtime's namespace could be made writable.
Result<Fd> find_on_host(const std::string& path, const RuntimeChannel& runtime, Errand errand,
                        size_t index, bool follows) {
  unsigned flags = OPEN_TREE_CLOEXEC | (follows ? 0 : AT_SYMLINK_NOFOLLOW);
  // Unlike open() with O_PATH, this sets off an automount.
  Result<Fd> found = own(open_tree(AT_FDCWD, path.c_str(), flags), "{}", path);
  if (found || found.error().code != EACCES) return found;
  return ask(runtime, errand, index, TRY(open_file("/", O_PATH)).get());
}

void serve_errands(Child& child, const Config& config, const Process& process) {
  child.serve_with([&config, &process, pid = child.pid()](const message::Request& request) {
    return run_errand(config, process, pid, request);
  });
}

void serve_exec_errands(Child& child, const Process& process) {
  child.serve_with([&process, pid = child.pid()](const message::Request& request) -> Result<Fd> {
    if (request.errand != Errand::kSetScheduler) return fail("a message came out of turn");
    return no_file(set_scheduler(pid, process));
  });
}

}  // namespace brood::oci
