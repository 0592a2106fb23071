#include "shim/daemon/jobs/verdict.h"

#include <sys/wait.h>

#include <csignal>

namespace brood::jobs {
namespace {

using protocol::Verdict;

// In the order of causes: a kill for memory explains whatever came after it, such as a parent that
// exits with an error or waits forever.
Verdict cause_of(const Evidence& evidence) {
  if (evidence.usage.oom_kills > 0) return Verdict::kMemory;
  if (evidence.intervention) return evidence.intervention->verdict;
  if (evidence.cpu_limit && evidence.usage.cpu > *evidence.cpu_limit) return Verdict::kCpuTime;
  if (!evidence.wait_status) return Verdict::kError;
  if (WIFSIGNALED(*evidence.wait_status)) return Verdict::kSignal;
  return WEXITSTATUS(*evidence.wait_status) == 0 ? Verdict::kOk : Verdict::kExit;
}

}  // namespace

protocol::Summary judge(const Evidence& evidence) {
  protocol::Summary outcome{
      .verdict = cause_of(evidence),
      .cpu = std::chrono::ceil<Duration>(evidence.usage.cpu),
      .memory_peak_bytes = evidence.usage.memory_peak_bytes,
  };
  std::string detail = evidence.intervention ? evidence.intervention->detail : "";
  switch (outcome.verdict) {
    case Verdict::kOk:
    case Verdict::kExit:
      outcome.exit_code = WEXITSTATUS(*evidence.wait_status);
      break;
    case Verdict::kSignal:
      outcome.signal = WTERMSIG(*evidence.wait_status);
      outcome.exit_code = 128 + *outcome.signal;
      break;
    case Verdict::kTimeout:
    case Verdict::kCpuTime:
      outcome.exit_code = protocol::kExitTimeLimit;
      break;
    case Verdict::kSeccomp:
      outcome.syscall = detail;
      outcome.exit_code = 128 + SIGSYS;
      break;
    case Verdict::kCancelled:
      outcome.message = detail;
      [[fallthrough]];
    case Verdict::kMemory:
    case Verdict::kOutput:
      outcome.exit_code = 128 + SIGKILL;
      break;
    case Verdict::kError:
      outcome.message =
          detail.empty() ? "the zygote died, and took the job's exit status with it" : detail;
      break;
  }
  return outcome;
}

}  // namespace brood::jobs
