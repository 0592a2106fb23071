#include "cgroups/settings.h"

#include <sys/sysinfo.h>

#include <algorithm>

#include "cgroups/limiter.h"

namespace brood::cgroups {
namespace {

using Amount = std::optional<uint64_t>;

constexpr uint64_t kMostTasks = 4 << 20;  // the kernel's PID_MAX_LIMIT, past which it says EINVAL

int64_t or_unlimited(Amount amount) {
  return amount ? static_cast<int64_t>(std::min<uint64_t>(*amount, INT64_MAX)) : -1;
}

bool host_has_swap() {
  struct sysinfo info {};
  return sysinfo(&info) < 0 || info.totalswap > 0;
}

// The kernel takes no quota under a millisecond, so the smallest shares need a longer period.
uint64_t period_us(Amount millicpus) { return millicpus && *millicpus < 10 ? 1'000'000 : 100'000; }

// Nobody else writes to a group of Brood's own, so it answers from memory, and reads no file.
class OwnLimiter final : public Limiter {
 public:
  OwnLimiter(const Home& home, const Writer& write, const Limits& present)
      : home_(home), write_(write), present_(present) {}

  bool use(std::string_view name, std::string_view /*v2_name*/) override {
    controller_ = name;
    return home_.layout.unified;
  }

  // Both are asked only about the limit on swap, which is set where it exists, to that on memory.
  bool has(const std::string& /*file*/) override { return home_.counts_swap; }
  std::string read(const std::string& /*file*/) override {
    return std::to_string(or_unlimited(present_.memory_bytes.value_or(INT64_MAX)));
  }

 private:
  Result<> write(std::string_view /*field*/, const std::string& file,
                 const std::string& value) override {
    Controller controller = kControllers.at(std::ranges::find(kControllerNames, controller_) -
                                            kControllerNames.begin());
    Result<> written = write_(controller, file, value);
    // v1 refuses a share that is larger than an ancestor's, which may be out of sight. That
    // ancestor is then the tighter limit, and it binds a group that has none of its own.
    bool is_outdone = !written && written.error().code == EINVAL && file == "cpu.cfs_quota_us";
    return is_outdone ? write_(controller, file, "-1") : written;
  }

  const Home& home_;
  const Writer& write_;
  const Limits& present_;
  std::string_view controller_;
};

Result<Resources::Memory> memory_change(const Home& home, const Limits& from, const Limits& to) {
  Resources::Memory memory;
  bool v2 = home.layout.unified;
  if (to.memory_bytes != from.memory_bytes) {
    if (to.memory_bytes) TRY(check_swap(home));
    memory.limit = or_unlimited(to.memory_bytes);
    // v1 counts RAM and swap together. On v2 the daemon's group forbids swap to all beneath it.
    if (home.counts_swap && !v2) memory.swap = memory.limit;
    if (home.counts_tcp) memory.kernel_tcp = memory.limit;
  }
  if (to.soft_memory_bytes != from.soft_memory_bytes) {
    // On v2 it is memory to protect, of which the default is none.
    memory.reservation = v2 && !to.soft_memory_bytes ? 0 : or_unlimited(to.soft_memory_bytes);
  }
  if (to.swappiness != from.swappiness && !v2) memory.swappiness = to.swappiness.value_or(0);
  return memory;
}

Result<Resources::Cpu> cpu_change(const Home& home, const Limits& above, const Limits& from,
                                  const Limits& to) {
  Resources::Cpu cpu;
  if (to.millicpus != from.millicpus) {
    if (to.millicpus == 0U) return fail("a CPU limit must be at least 0.001 of a CPU");
    uint64_t period = period_us(to.millicpus);
    cpu.quota = to.millicpus ? or_unlimited(*to.millicpus * period / 1000) : -1;
    if (home.layout.unified || period != period_us(from.millicpus)) cpu.period = period;
  }
  if (to.cpuset != from.cpuset) cpu.cpus = TRY(granted_cpus(home, above, to.cpuset));
  return cpu;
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

Result<> move_limits(const Home& home, const Writer& write, const Limits& above, const Limits& from,
                     const Limits& to) {
  Resources change;
  change.memory = TRY(memory_change(home, from, to));
  change.cpu = TRY(cpu_change(home, above, from, to));
  if (to.tasks != from.tasks) change.pids = to.tasks > kMostTasks ? -1 : or_unlimited(to.tasks);
  OwnLimiter limiter(home, write, from);
  write_limits(limiter, change);
  return limiter.outcome();
}

}  // namespace brood::cgroups
