// Where and when a process runs: its policy, its processors and its memory nodes.
#pragma once

#include <sys/types.h>

#include <bitset>
#include <cstdint>

#include "base/result.h"

namespace brood::sandbox {

// The kernel's struct sched_attr.
struct Scheduler {
  uint32_t size = sizeof(Scheduler);
  uint32_t policy = 0;
  uint64_t flags = 0;
  int32_t nice = 0;
  uint32_t priority = 0;
  uint64_t runtime = 0;
  uint64_t deadline = 0;
  uint64_t period = 0;
  uint32_t least_utilization = 0;
  uint32_t most_utilization = 1024;
};

// `pid` 0 is the caller.
Result<> set_scheduler(pid_t pid, const Scheduler& scheduler);

// Processors or memory nodes, up to the most that Linux can be built for.
using NumberSet = std::bitset<8192>;

Result<> set_affinity(const NumberSet& cpus);
// Lets the caller run on every CPU of its cgroup, wherever its parent was pinned.
void reset_affinity();

struct MemoryPolicy {
  int mode = 0;  // MPOL_*, with its flags
  NumberSet nodes;
};
Result<> set_memory_policy(const MemoryPolicy& policy);

}  // namespace brood::sandbox
