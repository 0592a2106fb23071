#include "cgroups/limiter.h"

#include "base/files.h"
#include "base/probe.h"
#include "base/text.h"

namespace brood::cgroups {
namespace {

using Number = Resources::Number;

std::string or_max(int64_t number) { return number < 0 ? "max" : std::to_string(number); }

// A limit on swap holds by itself on a host that has none.
bool can_skip_swap(Limiter& limiter, const std::string& file, int64_t swap) {
  if (limiter.has(file)) return false;
  if (swap < 0) return true;
  std::string areas = limiter.answer(if_present(read_file("/proc/swaps"))).value_or("");
  return split(trim(areas), '\n').size() < 2;
}

void limit_memory_v1(Limiter& limiter, const Resources::Memory& memory) {
  constexpr const char* kSwapFile = "memory.memsw.limit_in_bytes";
  Number swap = memory.swap;
  if (swap && can_skip_swap(limiter, kSwapFile, *swap)) swap.reset();
  // The kernel wants the limit to be within that of swap at every moment.
  if (swap && (*swap < 0 || *swap > to_number<int64_t>(limiter.read(kSwapFile)))) {
    limiter.set("memory.swap", kSwapFile, std::exchange(swap, std::nullopt));
  }
  limiter.set("memory.limit", "memory.limit_in_bytes", memory.limit);
  limiter.set("memory.swap", kSwapFile, swap);
  limiter.set("memory.reservation", "memory.soft_limit_in_bytes", memory.reservation);
  if (memory.kernel > 0) {
    // Newer kernels take the write, and do nothing.
    limiter.set("memory.kernel", "memory.kmem.limit_in_bytes", memory.kernel);
    limiter.refuse("memory.kernel",
                   to_number<int64_t>(limiter.read("memory.kmem.limit_in_bytes")) > memory.kernel,
                   "this kernel has no separate limit on its own memory");
  }
  limiter.set("memory.kernelTCP", "memory.kmem.tcp.limit_in_bytes", memory.kernel_tcp);
  limiter.set("memory.swappiness", "memory.swappiness", memory.swappiness);
  limiter.set("memory.disableOOMKiller", "memory.oom_control", Number(memory.disable_oom_killer));
  limiter.set("memory.useHierarchy", "memory.use_hierarchy", Number(memory.use_hierarchy));
}

void limit_memory_v2(Limiter& limiter, const Resources::Memory& memory) {
  limiter.refuse("memory.kernel", memory.kernel > 0);
  limiter.refuse("memory.kernelTCP", memory.kernel_tcp > 0);
  limiter.refuse("memory.swappiness", memory.swappiness.has_value());
  limiter.refuse("memory.disableOOMKiller", memory.disable_oom_killer == true);
  if (memory.check_before_update && memory.limit > 0) {
    limiter.refuse("memory.limit",
                   to_number<int64_t>(limiter.read("memory.current")) > memory.limit,
                   "is less than the container is using");
  }
  // v2 counts swap alone.
  Number swap = memory.swap;
  if (swap > 0) {
    Number limit = memory.limit ? memory.limit : to_number<int64_t>(limiter.read("memory.max"));
    limiter.refuse("memory.swap", limit < 0 || limit > swap, "needs a memory limit within it");
    swap = *swap - limit.value_or(0);
  }
  if (swap && !can_skip_swap(limiter, "memory.swap.max", *swap)) {
    limiter.set_or_max("memory.swap", "memory.swap.max", swap);
  }
  limiter.set_or_max("memory.limit", "memory.max", memory.limit);
  limiter.set_or_max("memory.reservation", "memory.low", memory.reservation);
}

void limit_cpu_v1(Limiter& limiter, const Resources::Cpu& cpu) {
  limiter.set("cpu.shares", "cpu.shares", cpu.shares);
  // The old quota over the new period could be more than a parent allows.
  if (cpu.period && cpu.quota) limiter.set("cpu.quota", "cpu.cfs_quota_us", -1);
  limiter.set("cpu.period", "cpu.cfs_period_us", cpu.period);
  if (cpu.burst && cpu.quota) limiter.set("cpu.burst", "cpu.cfs_burst_us", "0");
  limiter.set("cpu.quota", "cpu.cfs_quota_us", cpu.quota);
  limiter.set("cpu.burst", "cpu.cfs_burst_us", cpu.burst);
  limiter.set("cpu.realtimePeriod", "cpu.rt_period_us", cpu.realtime_period);
  limiter.set("cpu.realtimeRuntime", "cpu.rt_runtime_us", cpu.realtime_runtime);
}

void limit_cpu_v2(Limiter& limiter, const Resources::Cpu& cpu) {
  limiter.refuse("cpu.realtimePeriod", cpu.realtime_period.has_value());
  limiter.refuse("cpu.realtimeRuntime", cpu.realtime_runtime.has_value());
  if (cpu.shares) limiter.set("cpu.shares", "cpu.weight", shares_to_weight(*cpu.shares));
  if (cpu.burst && cpu.quota) limiter.set("cpu.burst", "cpu.max.burst", "0");
  if (cpu.quota || cpu.period) {
    std::string text = cpu.quota ? or_max(*cpu.quota) : limiter.read("cpu.max");
    text = text.substr(0, text.find(' '));
    if (cpu.period) text += fmt::format(" {}", *cpu.period);
    limiter.set("cpu.quota", "cpu.max", text);
  }
  limiter.set("cpu.burst", "cpu.max.burst", cpu.burst);
}

void limit_io_v1(Limiter& limiter, const Resources::BlockIo& io) {
  if (io.weight || !io.weights.empty()) {
    std::string file = limiter.has("blkio.weight") ? "blkio.weight" : "blkio.bfq.weight";
    limiter.set("blockIO.weight", file, io.weight);
    limiter.set_each("blockIO.weightDevice", file + "_device", io.weights);
  }
  limiter.set("blockIO.leafWeight", "blkio.leaf_weight", io.leaf_weight);
  limiter.set_each("blockIO.weightDevice", "blkio.leaf_weight_device", io.leaf_weights);
}

void limit_io_v2(Limiter& limiter, const Resources::BlockIo& io) {
  limiter.refuse("blockIO.leafWeight", io.leaf_weight || !io.leaf_weights.empty());
  if (!io.weight && io.weights.empty()) return;
  bool bfq = limiter.has("io.bfq.weight");
  std::string file = bfq ? "io.bfq.weight" : "io.weight";
  // BFQ kept v1's range of 10 to 1000. The other has 1 to 10000.
  auto scaled = [bfq](int64_t weight) { return bfq ? weight : 1 + (weight - 10) * 9999 / 990; };
  if (io.weight) limiter.set("blockIO.weight", file, scaled(*io.weight));
  for (const auto& [device, weight] : io.weights) {
    limiter.set("blockIO.weightDevice", file,
                fmt::format("{} {}", device, scaled(to_number<int64_t>(weight).value_or(0))));
  }
}

void limit_io(Limiter& limiter, const Resources::BlockIo& io) {
  bool v2 = limiter.use("blkio", "io");
  (v2 ? limit_io_v2 : limit_io_v1)(limiter, io);
  auto throttle = [&](const char* field, const char* v1_name, const char* v2_name,
                      const Resources::Pairs& rates) {
    for (const auto& [device, rate] : rates) {
      limiter.set(field, v2 ? "io.max" : fmt::format("blkio.throttle.{}_device", v1_name),
                  v2 ? fmt::format("{} {}={}", device, v2_name, rate == "0" ? "max" : rate)
                     : fmt::format("{} {}", device, rate));
    }
  };
  throttle("blockIO.throttleReadBpsDevice", "read_bps", "rbps", io.read_bps);
  throttle("blockIO.throttleWriteBpsDevice", "write_bps", "wbps", io.write_bps);
  throttle("blockIO.throttleReadIOPSDevice", "read_iops", "riops", io.read_iops);
  throttle("blockIO.throttleWriteIOPSDevice", "write_iops", "wiops", io.write_iops);
}

void limit_hugepages(Limiter& limiter, const Resources::Pairs& limits) {
  const char* suffix = limiter.use("hugetlb") ? "max" : "limit_in_bytes";
  for (const auto& [size, bytes] : limits) {
    limiter.set("hugepageLimits", fmt::format("hugetlb.{}.{}", size, suffix), bytes);
    std::string reserved = fmt::format("hugetlb.{}.rsvd.{}", size, suffix);
    if (limiter.has(reserved)) limiter.set("hugepageLimits", reserved, bytes);
  }
}

}  // namespace

void Limiter::set(std::string_view field, const std::string& file, const std::string& value) {
  if (outcome_) outcome_ = write(field, file, value);
}

void Limiter::set(std::string_view field, const std::string& file, Number value) {
  if (value) set(field, file, std::to_string(*value));
}

void Limiter::set_or_max(std::string_view field, const std::string& file, Number value) {
  if (value) set(field, file, or_max(*value));
}

void Limiter::set_each(std::string_view field, const std::string& file,
                       const Resources::Pairs& pairs) {
  for (const auto& [key, value] : pairs) set(field, file, fmt::format("{} {}", key, value));
}

void Limiter::refuse(std::string_view field, bool is_set, std::string_view why) {
  if (outcome_ && is_set) outcome_ = fail("linux.resources.{}: {}", field, why);
}

void write_limits(Limiter& limiter, const Resources& resources) {
  (limiter.use("memory") ? limit_memory_v2 : limit_memory_v1)(limiter, resources.memory);
  bool cpu_on_v2 = limiter.use("cpu");
  (cpu_on_v2 ? limit_cpu_v2 : limit_cpu_v1)(limiter, resources.cpu);
  // A change of this resets the weight.
  if (resources.cpu.idle) limiter.expect_change(cpu_on_v2 ? "cpu.weight" : "cpu.shares");
  limiter.set("cpu.idle", "cpu.idle", resources.cpu.idle);
  limiter.use("cpuset");
  if (!resources.cpu.cpus.empty()) limiter.set("cpu.cpus", "cpuset.cpus", resources.cpu.cpus);
  if (!resources.cpu.mems.empty()) limiter.set("cpu.mems", "cpuset.mems", resources.cpu.mems);
  limiter.use("pids");
  limiter.set_or_max("pids.limit", "pids.max", resources.pids);
  limit_io(limiter, resources.block_io);
  limit_hugepages(limiter, resources.hugepages);
  limiter.use("net_cls");
  limiter.set("network.classID", "net_cls.classid", resources.network_class);
  limiter.use("net_prio");
  limiter.set_each("network.priorities", "net_prio.ifpriomap", resources.network_priorities);
  limiter.use("rdma");
  limiter.set_each("rdma", "rdma.max", resources.rdma);
}

}  // namespace brood::cgroups
