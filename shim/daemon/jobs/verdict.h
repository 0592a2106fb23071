// The verdict, from the kernel's wait status and accounting alone. Nothing that a job says counts.
#pragma once

#include <optional>
#include <string>

#include "cgroups/cgroups.h"
#include "shim/protocol/reply.h"

namespace brood::jobs {

// Why the daemon ended a job.
struct Intervention {
  protocol::Verdict verdict;
  std::string detail;  // the call for kSeccomp; the message for kError and kCancelled
};

struct Evidence {
  std::optional<int> wait_status;
  std::optional<Intervention> intervention;
  cgroups::Usage usage;
  std::optional<Duration> cpu_limit;
};

// Fills in the verdict, what goes with it, and the figures from `usage`.
protocol::Summary judge(const Evidence& evidence);

}  // namespace brood::jobs
