#include "cgroups/settings.h"

#include <sys/sysinfo.h>

namespace brood::cgroups {
namespace {

using Amount = std::optional<uint64_t>;

constexpr uint64_t kMostTasks = 4 << 20;  // the kernel's PID_MAX_LIMIT, past which it says EINVAL

std::string spell(Amount amount, const char* unlimited) {
  return amount ? fmt::format("{}", *amount) : unlimited;
}

bool host_has_swap() {
  struct sysinfo info {};
  return sysinfo(&info) < 0 || info.totalswap > 0;
}

Result<> write_memory_v1(const Home& home, const Writer& write, Amount from, Amount to) {
  std::string value = spell(to, "-1");
  // memsw counts RAM and swap together, and may at no moment be less than the limit on RAM.
  bool rising = to.value_or(UINT64_MAX) > from.value_or(UINT64_MAX);
  if (home.counts_swap && rising) TRY(write(kMemory, "memory.memsw.limit_in_bytes", value));
  TRY(write(kMemory, "memory.limit_in_bytes", value));
  if (home.counts_swap && !rising) TRY(write(kMemory, "memory.memsw.limit_in_bytes", value));
  if (home.counts_tcp) TRY(write(kMemory, "memory.kmem.tcp.limit_in_bytes", value));
  return {};
}

Result<> write_memory_v2(const Home& home, const Writer& write, Amount to) {
  if (to) TRY(check_swap(home));
  return write(kMemory, "memory.max", spell(to, "max"));
}

// The kernel takes no quota under a millisecond, so the smallest shares need a longer period.
uint64_t period_us(Amount millicpus) { return millicpus && *millicpus < 10 ? 1'000'000 : 100'000; }

Result<> write_cpu(const Home& home, const Writer& write, Amount from, Amount to) {
  if (to == 0U) return fail("a CPU limit must be at least 0.001 of a CPU");
  uint64_t period = period_us(to);
  auto quota = [&](const char* unlimited) {
    return to ? std::to_string(*to * period / 1000) : unlimited;
  };
  if (home.layout.unified) {
    return write(kCpu, "cpu.max", fmt::format("{} {}", quota("max"), period));
  }
  if (period != period_us(from)) {
    TRY(write(kCpu, "cpu.cfs_quota_us", "-1"));
    TRY(write(kCpu, "cpu.cfs_period_us", spell(period, "")));
  }
  Result<> written = write(kCpu, "cpu.cfs_quota_us", quota("-1"));
  // v1 refuses a share that is larger than an ancestor's, which may be out of sight. That ancestor
  // is then the tighter limit, and it binds a group that has none of its own.
  if (!written && written.error().code == EINVAL) return write(kCpu, "cpu.cfs_quota_us", "-1");
  return written;
}

}  // namespace

Result<> check_swap(const Home& home) {
  if (!home.layout.unified || home.counts_swap || !host_has_swap()) return {};
  return fail(
      "a memory limit cannot hold: this host has swap, and its cgroups do not count it (boot with "
      "swapaccount=1, or run swapoff -a)");
}

Controllers controllers_for(const Limits& limits) {
  return Controllers()
      .set(kMemory, limits.memory_bytes || limits.soft_memory_bytes || limits.swappiness)
      .set(kPids, limits.tasks.has_value())
      .set(kCpu, limits.millicpus.has_value())
      .set(kCpuset, limits.cpuset.has_value());
}

// Left to itself, v1 would say only EINVAL or EACCES, and v2 would ignore a list that it cannot
// meet.
Result<std::string> granted_cpus(const Home& home, const Limits& above,
                                 const std::optional<std::string>& wanted) {
  CpuSet available = TRY(home.cpus());
  CpuSet cpus = wanted ? TRY(parse_cpu_list(*wanted)) : available;
  if ((cpus & ~available).any()) {
    return fail("cpuset {}: Brood may use only the CPUs {}", format_cpu_list(cpus),
                format_cpu_list(available));
  }
  if (!above.cpuset) return format_cpu_list(cpus);
  CpuSet granted = cpus & TRY(parse_cpu_list(*above.cpuset));
  if (granted.none()) {
    return fail("cpuset {}: outside the ceiling of {}", format_cpu_list(cpus), *above.cpuset);
  }
  return format_cpu_list(granted);
}

Result<> write_limits(const Home& home, const Writer& write, const Limits& above,
                      const Limits& from, const Limits& to) {
  if (to.memory_bytes != from.memory_bytes) {
    TRY(home.layout.unified ? write_memory_v2(home, write, to.memory_bytes)
                            : write_memory_v1(home, write, from.memory_bytes, to.memory_bytes));
  }
  if (to.soft_memory_bytes != from.soft_memory_bytes) {
    TRY(home.layout.unified
            ? write(kMemory, "memory.low", spell(to.soft_memory_bytes, "0"))
            : write(kMemory, "memory.soft_limit_in_bytes", spell(to.soft_memory_bytes, "-1")));
  }
  if (to.swappiness != from.swappiness && !home.layout.unified) {
    TRY(write(kMemory, "memory.swappiness", spell(to.swappiness, "0")));
  }
  if (to.tasks != from.tasks) {
    TRY(write(kPids, "pids.max", to.tasks > kMostTasks ? "max" : spell(to.tasks, "max")));
  }
  if (to.millicpus != from.millicpus) TRY(write_cpu(home, write, from.millicpus, to.millicpus));
  if (to.cpuset != from.cpuset) {
    std::string cpus = TRY(granted_cpus(home, above, to.cpuset));
    TRY(write(kCpuset, "cpuset.cpus", cpus));
  }
  return {};
}

}  // namespace brood::cgroups
