#include "shim/sandbox/reaping.h"

#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include <csignal>

#include "base/process.h"
#include "base/rusage.h"

namespace brood::sandbox {

Result<Fd> watch_children() {
  sigset_t child;
  sigemptyset(&child);
  sigaddset(&child, SIGCHLD);
  signal(SIGCHLD, SIG_DFL);
  TRY(check(sigprocmask(SIG_BLOCK, &child, nullptr), "block SIGCHLD"));
  return own(signalfd(-1, &child, SFD_CLOEXEC | SFD_NONBLOCK), "make a signalfd");
}

Result<> reap_children(int watch, const std::function<Result<>(const message::Exited&)>& report) {
  auto reap = [&report](pid_t which) -> Result<bool> {
    int status = 0;
    rusage usage{};
    pid_t pid = wait4(which, &status, WNOHANG, &usage);
    if (pid <= 0) return false;
    if (!release_if_stopped(pid, status))
      TRY(report({pid, status, usage.ru_maxrss, cpu_time(usage)}));
    return true;
  };
  signalfd_siginfo signal{};
  if (read(watch, &signal, sizeof signal) < 0 && errno != EAGAIN) return fail_errno("signalfd");
  // The sender first: the search for others, whose signals merged with its, walks every live job.
  if (signal.ssi_pid > 0) TRY(reap(static_cast<pid_t>(signal.ssi_pid)));
  while (TRY(reap(-1))) {
  }
  return {};
}

}  // namespace brood::sandbox
