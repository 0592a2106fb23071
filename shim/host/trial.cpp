#include "shim/host/trial.h"

#include <sys/wait.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"

namespace brood::host {

Result<Trial> Trial::start(const std::function<Result<>()>& work) {
  signal(SIGCHLD, SIG_DFL);  // whoever started Brood may have ignored it
  Pipe outcome = TRY(make_pipe());
  pid_t pid = TRY(check(fork(), "fork"));
  if (pid != 0) return Trial(pid, std::move(outcome.read));
  Result<> done = work();
  if (!done) (void)write_all(outcome.write.get(), done.error().message);
  _exit(done ? 0 : 1);
}

Result<> Trial::finish() {
  std::string cause = TRY(read_all(outcome_.get()));
  int status = 0;
  TRY(check(TEMP_FAILURE_RETRY(waitpid(pid_, &status, 0)), "wait for a child"));
  if (status == 0) return {};
  return fail("{}", cause.empty() ? "the attempt " + describe_status(status) : cause);
}

Result<> try_in_child(const std::function<Result<>()>& work) {
  return TRY(Trial::start(work)).finish();
}

}  // namespace brood::host
