#include "shim/helpers/nested_keeper.h"

#include <sched.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "base/files.h"
#include "base/process.h"
#include "shim/sandbox/namespaces.h"
#include "shim/sandbox/specialize.h"

namespace brood::helpers {
namespace {

// Returns whether this is the clone, which is the daemon's child as well.
Result<bool> clone_sibling(int flags) {
  long pid = syscall(SYS_clone, flags | CLONE_PARENT | SIGCHLD, 0, 0, 0, 0);
  TRY(check_namespace(pid, "pid"));
  if (pid == 0) TRY(become_keeper());
  return pid == 0;
}

// A cgroup namespace starts at the cgroup of its maker, which a keeper must not be in. So a child
// makes it, and leaves it in the descriptor table that the two share.
Result<Fd> make_cgroup_namespace(const std::vector<sandbox::PidFile>& cgroups) {
  Fd place = TRY(open_file("/", O_PATH));
  signal(SIGCHLD, SIG_DFL);
  long child = TRY(check(syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0), "fork"));
  if (child == 0) {
    bool is_made = sandbox::write_pid(cgroups) && unshare(CLONE_NEWCGROUP) == 0 &&
                   dup2(Fd(open("/proc/self/ns/cgroup", O_RDONLY)).get(), place.get()) >= 0;
    _exit(is_made ? 0 : errno);
  }
  int status = 0;
  TRY(check(waitpid(static_cast<pid_t>(child), &status, 0), "wait for a child"));
  if (status == 0) return place;
  return fail_code(WIFEXITED(status) ? WEXITSTATUS(status) : EINTR, "make the cgroup namespace");
}

// The second process. Returns the cgroup namespace, if the job is to have one.
Result<Fd> build_for_zygote(message::BuildNestedSandbox& order) {
  bool has_cgroup_namespace = std::exchange(order.cgroup_view.own_namespace, false);
  TRY(make_root(order.sandbox));
  TRY(sandbox::move_in_for_spare(std::move(order.tenancy), std::move(order.cgroup_view),
                                 order.sandbox.furnishing.own_accounts));
  TRY(check(setns(order.user_namespace.get(), CLONE_NEWUSER), "enter the user namespace"));
  TRY(check_namespace(unshare(CLONE_NEWNS), "mnt"));
  TRY(make_namespaces(order.sandbox));
  return has_cgroup_namespace ? make_cgroup_namespace(order.cgroups) : Fd();
}

// The pid namespace comes first.
Result<message::Built> describe_sandbox(Fd cgroup_namespace) {
  message::Built built;
  built.handle = TRY(open_pidfd(1));
  for (int kind : {CLONE_NEWPID, CLONE_NEWIPC, CLONE_NEWUTS, CLONE_NEWNET, CLONE_NEWNS}) {
    Fd handle =
        TRY(open_file(fmt::format("/proc/self/ns/{}", sandbox::namespace_file(kind)), O_RDONLY));
    built.namespaces.push_back({std::move(handle), kind});
  }
  if (cgroup_namespace) built.namespaces.push_back({std::move(cgroup_namespace), CLONE_NEWCGROUP});
  return built;
}

// The daemon could write the spare's pid itself. But the zygote chooses when that process dies, and
// the number might then be a stranger's. Here it can only be that of a process in this sandbox.
Result<> admit(const DaemonChannel& daemon, std::vector<sandbox::PidFile> cgroups) {
  auto spare = TRY(daemon.expect<message::Admit>());
  for (sandbox::PidFile& file : cgroups) file.text = std::to_string(spare.pid);
  TRY(context(sandbox::write_pid(cgroups), "join cgroups"));
  return daemon.send(message::Built{});
}

}  // namespace

Result<> keep_nested(const DaemonChannel& daemon, message::BuildNestedSandbox& order) {
  TRY(check(setns(order.enclosure.get(), CLONE_NEWPID), "enter the zygote's pid namespace"));
  if (!TRY(clone_sibling(0))) return {};
  Fd cgroup_namespace = TRY(build_for_zygote(order));
  if (!TRY(clone_sibling(CLONE_NEWPID))) return {};

  TRY(sandbox::mount_own_proc(order.sandbox.furnishing));
  std::vector<sandbox::PidFile> cgroups = std::exchange(order, {}).cgroups;
  TRY(give_up_privilege());
  TRY(daemon.send(TRY(describe_sandbox(std::move(cgroup_namespace)))));
  TRY(admit(daemon, std::move(cgroups)));
  return daemon.receive().map([](const auto&) {});
}

// The creator is neither root nor the tenant. Root would be charged for the zygote's inotify
// watches and queued signals. And any process with the creator's uid has every capability in here.
Result<> hold_user_namespace(const DaemonChannel& daemon,
                             const message::BuildUserNamespace& order) {
  Fd self = TRY(open_file("/proc/self", O_PATH | O_DIRECTORY));
  TRY(sandbox::switch_identity({order.creator, order.creator}));
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));
  TRY(check_namespace(unshare(CLONE_NEWUSER), "user"));
  // Nobody can make a further user namespace here, and a zygote cannot hoard those of its old jobs.
  for (std::string_view kind : {"user", "pid", "ipc", "uts", "net", "mnt", "cgroup"}) {
    TRY(write_file_at(AT_FDCWD, fmt::format("/proc/sys/user/max_{}_namespaces", kind),
                      std::to_string(kind == "user" ? 0 : order.most_sandboxes)));
  }
  TRY(daemon.send(message::Built{std::move(self)}));
  return daemon.receive().map([](const auto&) {});
}

}  // namespace brood::helpers
