#include "shim/zygote/guardian.h"

#include <linux/capability.h>
#include <poll.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/guardian_messages.h"
#include "shim/sandbox/mounts.h"
#include "shim/zygote/execute.h"
#include "shim/zygote/home.h"
#include "shim/zygote/spare.h"
#include "shim/zygote/surroundings.h"

namespace brood::zygote {
namespace {

using DaemonChannel = Channel<message::ToGuardian, message::FromGuardian>;

// ---- In the service ----

// Makes room for the sockets at the numbers that the service's environment names.
Result<> move_up(Fd& fd, int first_free) {
  fd = TRY(own(fcntl(fd.get(), F_DUPFD_CLOEXEC, first_free), "move a descriptor"));
  return {};
}

// Returns the folder for execute().
Result<std::string> settle(message::Guard& order, sandbox::Specialization& service) {
  TRY(enter_surroundings(order.surroundings));
  order.surroundings = {};
  order.output.reset();
  int first_free = message::kFirstSocketFd + static_cast<int>(order.sockets.size());
  TRY(move_up(order.channel, first_free));
  for (Fd& socket : order.sockets) TRY(move_up(socket, first_free));
  for (int number = message::kFirstSocketFd; Fd & socket : order.sockets) {
    service.kept_fds.push_back(TRY(check(dup2(socket.get(), number++), "place a socket")));
  }
  order.sockets.clear();
  if (!order.renames) return "";
  // A service has no /dev/shm of its own, so it gets a folder that is mounted nowhere.
  Fd names = TRY(sandbox::new_filesystem("tmpfs", {}, 0));
  service.kept_fds.push_back(names.release());
  return fmt::format("/proc/self/fd/{}", service.kept_fds.back());
}

const brood_job* become_service(message::Guard& order, sandbox::Specialization& service) {
  Result<std::string> name_folder = settle(order, service);
  if (!name_folder) {
    (void)SpareChannel(std::move(order.channel)).send(message::Failed{name_folder.error().message});
    _exit(1);
  }
  service.has_postscript = false;  // no reply would carry it
  const brood_job* job = become_job(std::move(order.channel), service);
  // In case the guardian is killed along with the daemon. A profile might forbid the call.
  if (!service.launch.filter) (void)die_with_parent();
  if (service.launch.executes) _exit(execute(*job, *name_folder));
  return job;
}

// ---- In the guardian ----

// The service is not PID 1, for the same reason as a job is not.
Result<> start_pid_namespace() {
  Fd guardian = TRY(open_pidfd(getpid()));
  TRY(check_namespace(unshare(CLONE_NEWPID), "pid"));
  if (TRY(check(_Fork(), "fork")) != 0) return {};
  prctl(PR_SET_NAME, "brood-keeper");
  signal(SIGCHLD, SIG_IGN);
  pollfd gone{guardian.get(), POLLIN, 0};  // already, so that its parent is now another
  if (!die_with_parent() || poll(&gone, 1, 0) != 0) _exit(1);
  if (!close_other_descriptors({}) || !sandbox::set_capabilities({})) _exit(1);
  while (true) pause();
}

class Guardian {
 public:
  Guardian(const DaemonChannel& daemon, message::Guard& order, pid_t service)
      : daemon_(daemon), output_(order.output), room_(order.output_limit), service_(service) {}

  // Returns when the service has exited, or is to be ended.
  Result<> watch() {
    Capabilities to_kill = Capabilities::only(CAP_KILL);
    TRY(sandbox::set_capabilities({.effective = to_kill, .permitted = to_kill}));
    sigset_t child;
    sigemptyset(&child);
    sigaddset(&child, SIGCHLD);
    Fd exits = TRY(own(signalfd(-1, &child, SFD_NONBLOCK), "make a signalfd"));
    Fd pidfd = TRY(open_pidfd(service_));
    TRY(daemon_.send(message::ServiceForked{service_, std::move(pidfd)}));
    while (reap() && !exited_ && !overflowed_) {
      pollfd watched[] = {
          {daemon_.fd(), POLLIN, 0}, {exits.get(), POLLIN, 0}, {output_.get(), POLLIN, 0}};
      TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), -1)), "poll"));
      if (watched[0].revents != 0) break;
      signalfd_siginfo ignored{};
      std::ignore = read(exits.get(), &ignored, sizeof ignored);
      copy_output();
    }
    return {};
  }

  // Each child that dies leaves its own children to this process, until none is left.
  message::Ended end_everything() {
    if (!exited_) kill(service_, SIGKILL);
    while (reap()) {
      Result<std::string> children = read_file("/proc/thread-self/children");
      if (!children && exited_) break;  // the removal of its cgroup is then what kills the rest
      for (std::string listed = children.value_or(""); std::string_view word : split(listed, ' ')) {
        if (std::optional<pid_t> child = to_number<pid_t>(word)) kill(*child, SIGKILL);
      }
      usleep(1000);
    }
    while (copy_output()) {
    }
    return {status_, overflowed_};
  }

 private:
  // Returns whether a child is left.
  bool reap() {
    int status = 0;
    pid_t pid = 0;
    while ((pid = waitpid(-1, &status, WNOHANG | __WALL)) > 0) {
      if (release_if_stopped(pid, status)) continue;
      if (pid == service_ && !std::exchange(exited_, true)) status_ = status;
    }
    return pid == 0;
  }

  // Returns whether there may be more.
  bool copy_output() {
    char buffer[4096];
    ssize_t count = output_ ? read(output_.get(), buffer, sizeof buffer) : 0;
    if (count == 0) output_.reset();
    if (count <= 0) return false;
    size_t kept = std::min<uint64_t>(count, room_);
    (void)write_all(STDERR_FILENO, {buffer, kept});
    room_ -= kept;
    overflowed_ = overflowed_ || kept < static_cast<size_t>(count);
    return !overflowed_;
  }

  const DaemonChannel& daemon_;
  Fd& output_;
  uint64_t room_;
  pid_t service_;
  bool exited_ = false;
  int status_ = SIGKILL;
  bool overflowed_ = false;
};

Result<const brood_job*> guard(DaemonChannel& daemon, sandbox::Specialization& service,
                               bool has_home) {
  TRY(close_other_descriptors({daemon.fd()}));
  setsid();  // fails only if it has a session of its own already
  sigset_t all;
  sigfillset(&all);
  TRY(check(sigprocmask(SIG_SETMASK, &all, nullptr), "block signals"));
  TRY(check(prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0), "become a subreaper"));
  TRY(sandbox::set_effective(sandbox::kAllCapabilities));

  message::Guard order = TRY(daemon.expect<message::Guard>());
  if (has_home) TRY(leave_home());
  if (order.surroundings.own_pids) TRY(start_pid_namespace());
  // Not fork(): a zygote's fork handlers have run once for this service already.
  pid_t pid = TRY(check(_Fork(), "fork"));
  if (pid == 0) {
    daemon = {};
    return become_service(order, service);
  }
  prctl(PR_SET_NAME, "brood-guardian");
  order.channel.reset();
  order.sockets.clear();
  Guardian guardian(daemon, order, pid);
  Result<> watched = guardian.watch();
  message::Ended ended = guardian.end_everything();
  TRY(std::move(watched));
  TRY(daemon.send(ended));
  _exit(0);
}

}  // namespace

const brood_job* guard_service(Fd channel, sandbox::Specialization& specialization, bool has_home) {
  DaemonChannel daemon(std::move(channel));
  Result<const brood_job*> job = guard(daemon, specialization, has_home);
  if (job) return *job;
  (void)daemon.send(message::Failed{job.error().message});
  _exit(1);
}

}  // namespace brood::zygote
