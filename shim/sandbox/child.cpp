#include "shim/sandbox/child.h"

#include <linux/sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"

namespace brood::sandbox {
namespace {

// Like fork(). Unlike unshare(), it puts the child itself in a new pid namespace.
pid_t clone_process(int flags) {
  return static_cast<pid_t>(syscall(SYS_clone, flags | SIGCHLD, 0, 0, 0, 0));
}

pid_t clone_into_cgroup(int flags, int cgroup) {
  clone_args args{.flags = static_cast<uint64_t>(flags) | CLONE_INTO_CGROUP,
                  .exit_signal = SIGCHLD,
                  .cgroup = static_cast<uint64_t>(cgroup)};
  return static_cast<pid_t>(syscall(SYS_clone3, &args, sizeof args));
}

// The owners of the descriptors that this closes are in frames to which it never returns.
Result<> descend(const Birth& birth, ParentChannel& parent) {
  if (birth.approach) TRY(birth.approach());
  std::vector<int> kept = birth.kept_fds;
  kept.push_back(parent.fd());
  TRY(close_other_descriptors(kept));
  if (birth.approach) {
    if (can_be_born_hidden(birth.namespaces)) TRY(make_undumpable());
    pid_t pid =
        TRY(check(clone_process(birth.namespaces | CLONE_PARENT), "fork into the container"));
    if (pid != 0) _exit(parent.send(setup::Born{pid}) ? 0 : 1);
  }
  return birth.life(parent);
}

// Waits, but does not reap.
bool exits_well(pid_t pid) {
  siginfo_t ending{};
  return TEMP_FAILURE_RETRY(waitid(P_PID, pid, &ending, WEXITED | WNOWAIT)) != 0 ||
         ending.si_status == 0;
}

int reap(pid_t pid) {
  int status = 0;
  TEMP_FAILURE_RETRY(waitpid(pid, &status, 0));
  return status;
}

}  // namespace

Result<Child> Child::start(const Birth& birth) {
  auto [ours, theirs] = TRY(make_socket_pair(SOCK_SEQPACKET));
  Child child;
  pid_t pid = -1;
  if (!birth.approach && birth.cgroup >= 0) pid = clone_into_cgroup(birth.namespaces, birth.cgroup);
  child.started_in_cgroup_ = pid >= 0;
  if (pid < 0) pid = clone_process(birth.approach ? 0 : birth.namespaces);
  if (TRY(check(pid, "start the container's process")) == 0) {
    ParentChannel parent(std::move(theirs));
    Result<> ended = descend(birth, parent);
    if (!ended) std::ignore = parent.send(setup::Failed{ended.error().message});
    _exit(1);
  }
  theirs.reset();
  child.channel_ = ChildChannel(std::move(ours));
  child.pid_ = pid;
  child.state_ = State::kOwned;
  if (birth.approach) {
    // A go-between that dies untold may leave a child, which waits until it hears this end close.
    if (!exits_well(pid)) shutdown(child.channel_.fd(), SHUT_WR);
    child.pid_ = TRY(child.expect<setup::Born>()).pid;
    reap(pid);
  }
  return child;
}

Child::Child(Child&& other) noexcept
    : pid_(other.pid_),
      state_(std::exchange(other.state_, State::kLetGo)),
      started_in_cgroup_(other.started_in_cgroup_),
      channel_(std::move(other.channel_)),
      server_(std::move(other.server_)) {}

Child::~Child() {
  if (state_ != State::kOwned) return;
  kill(pid_, SIGKILL);
  reap(pid_);
}

Result<> Child::proceed(setup::Proceed message) {
  Result<> sent = channel_.send(std::move(message));
  if (!sent && sent.error().code == EPIPE) TRY(receive());  // which tells why
  return sent;
}

Result<setup::FromChild> Child::receive() {
  std::optional<setup::FromChild> next = TRY(channel_.receive());
  while (next && server_ && std::holds_alternative<setup::Request>(*next)) {
    Result<Fd> done = server_(std::get<setup::Request>(*next));
    TRY(channel_.send(done ? setup::Outcome{std::move(*done)}
                           : setup::Outcome{Fd(), done.error().message, done.error().code}));
    next = TRY(channel_.receive());
  }
  if (!next) {
    state_ = State::kReaped;
    int status = reap(pid_);
    return fail("the container's process {} before it was set up{}", describe_status(status),
                status == SIGKILL ? " (is its memory limit too low?)" : "");
  }
  if (const auto* failed = std::get_if<setup::Failed>(&*next)) return fail("{}", failed->why);
  return std::move(*next);
}

Result<int> Child::wait() {
  int status = 0;
  TRY(check(TEMP_FAILURE_RETRY(waitpid(pid_, &status, 0)), "wait for the container"));
  state_ = State::kReaped;
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

// The files of a hidden process in /proc belong to root, and its id maps are among them.
bool can_be_born_hidden(int new_namespaces) {
  return (new_namespaces & CLONE_NEWUSER) == 0 || geteuid() == 0;
}

}  // namespace brood::sandbox
