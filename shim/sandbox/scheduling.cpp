#include "shim/sandbox/scheduling.h"

#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <climits>
#include <vector>

namespace brood::sandbox {
namespace {

std::vector<unsigned long> to_mask(const NumberSet& set) {
  constexpr size_t kWordBits = sizeof(unsigned long) * CHAR_BIT;
  std::vector<unsigned long> mask(set.size() / kWordBits);
  for (size_t bit = 0; bit < set.size(); ++bit) {
    if (set[bit]) mask[bit / kWordBits] |= 1UL << bit % kWordBits;
  }
  return mask;
}

const char* needs_of(uint32_t policy) {
  if (policy == SCHED_DEADLINE) {
    return " (SCHED_DEADLINE needs 1024 <= runtime <= deadline <= period, and every CPU)";
  }
  if (policy != SCHED_FIFO && policy != SCHED_RR) return "";
  return " (a real-time policy needs a priority from 1 to 99, and on cgroup v1 "
         "cpu.realtimeRuntime)";
}

}  // namespace

Result<> set_scheduler(pid_t pid, const Scheduler& scheduler) {
  if (syscall(SYS_sched_setattr, pid, &scheduler, 0) == 0) return {};
  return fail_errno("set the policy{}", needs_of(scheduler.policy));
}

Result<> set_affinity(const NumberSet& cpus) {
  TRY(check(syscall(SYS_sched_setaffinity, 0, cpus.size() / CHAR_BIT, to_mask(cpus).data()),
            "choose the CPUs"));
  return {};
}

// A runtime that is itself under a filter may be refused this, which confines nothing less.
void reset_affinity() { std::ignore = set_affinity(NumberSet().set()); }

Result<> set_memory_policy(const MemoryPolicy& policy) {
  TRY(check(
      syscall(SYS_set_mempolicy, policy.mode, to_mask(policy.nodes).data(), policy.nodes.size()),
      "choose the memory nodes"));
  return {};
}

}  // namespace brood::sandbox
