// How each of a container's resources is spelt on v1 and on v2.
#include <algorithm>
#include <set>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "cgroups/container.h"
#include "cgroups/leaf.h"
#include "cgroups/unit_properties.h"

namespace brood::cgroups {
namespace {

using Number = Resources::Number;

std::string or_max(int64_t number) { return number < 0 ? "max" : std::to_string(number); }

// What to write to `file`, which holds `text`, to take back a write of `value`.
std::string undoing(const std::string& file, std::string_view text, std::string_view value) {
  std::vector<std::string_view> lines = split(text, '\n');
  if (file == "memory.oom_control") return std::string(split(lines[0], ' ').back());
  bool has_keys = file.ends_with("_device") || file.starts_with("io.") || file == "rdma.max" ||
                  file == "misc.max" || file == "net_prio.ifpriomap";
  size_t space = value.find(' ');
  if (!has_keys || space == std::string_view::npos)
    return text.empty() ? "\n" : std::string(lines[0]);
  std::string key(value.substr(0, space + 1));
  for (std::string_view line : lines) {
    if (line.starts_with(key)) return std::string(line);
  }
  // A device that has no setting is not listed.
  if (file == "io.max") return key + "rbps=max wbps=max riops=max wiops=max";
  if (file == "io.latency") return key + "target=max";
  return key + (file.starts_with("io.") || file.starts_with("blkio.bfq.") ? "default" : "0");
}

// Writes one setting after another, and keeps the first failure.
class Limiter {
 public:
  Limiter(const ContainerGroup& group, bool can_undo) : group_(group), can_undo_(can_undo) {}

  // Turns to a controller. Returns whether it is to be spelt as on v2.
  bool use(std::string_view v1_name, std::string_view v2_name = "") {
    place_ = group_.find(v1_name);
    bool v2 = place_ != nullptr && place_->is_unified();
    controller_ = v2 && !v2_name.empty() ? v2_name : v1_name;
    return v2;
  }

  void use_unified(std::string_view name) {
    place_ = group_.unified();
    controller_ = name;
  }

  void set(std::string_view field, const std::string& file, const std::string& value) {
    if (outcome_) outcome_ = context(write(file, value), "linux.resources.{}", field);
  }
  void set(std::string_view field, const std::string& file, Number value) {
    if (value) set(field, file, std::to_string(*value));
  }
  void set_or_max(std::string_view field, const std::string& file, Number value) {
    if (value) set(field, file, or_max(*value));
  }
  void set_each(std::string_view field, const std::string& file, const Resources::Pairs& pairs) {
    for (const auto& [key, value] : pairs) set(field, file, fmt::format("{} {}", key, value));
  }
  void refuse(std::string_view field, bool is_set, std::string_view why = "cgroup v2 lacks it") {
    if (outcome_ && is_set) outcome_ = fail("linux.resources.{}: {}", field, why);
  }

  // The answer to a probe. One that fails is a failure like any other, and never just "no".
  template <class T>
  T answer(Result<T> probe) {
    if (!probe && outcome_) outcome_ = fail("linux.resources: {}", probe.error().message);
    return probe.value_or(T());
  }
  // Without the controller there is no file, which the write that follows then says.
  bool has(const std::string& file) {
    return is_reachable() && answer(is_present(join_path(place_->path, file)));
  }
  std::string read(const std::string& file) {
    if (!is_reachable()) return "";
    return std::string(
        trim(answer(if_present(read_file(join_path(place_->path, file)))).value_or("")));
  }

  // Enables a v2 controller if it can be had.
  void offer(std::string_view name) {
    use_unified(name);
    std::ignore = reach();
  }
  // The same, if that disturbs nobody.
  void count_with(std::string_view name) {
    use_unified(name);
    std::optional<std::string> own = own_cgroup();
    if (!own || !is_within(place_->path, *own)) std::ignore = reach();
  }

  // Has undo() put back what `file` holds now, in whichever part `value` would change.
  void remember(const std::string& file, const std::string& value = "") {
    if (!can_undo_ || !outcome_ || !reach()) return;
    std::string path = join_path(place_->path, file);
    // One that cannot be read is an action, such as memory.reclaim.
    if (Result<std::string> text = read_file(path)) {
      past_.push_back({path, *text, undoing(file, trim(*text), value)});
    }
  }

  // Backwards, so that each step leads to a state that the kernel has accepted before.
  void undo() {
    for (; !past_.empty(); past_.pop_back()) {
      const Past& past = past_.back();
      if (read_file(past.path) == past.text) continue;
      if (Result<> restored = write_file_at(AT_FDCWD, past.path, past.undoing); !restored) {
        outcome_.error().message += "; and the old value is lost: " + restored.error().message;
      }
    }
  }

  void report_to_systemd() {
    if (outcome_) outcome_ = report_limits(group_, written_);
  }

  const Resources::Pairs& written() const { return written_; }
  const Result<>& outcome() const { return outcome_; }

 private:
  struct Past {
    std::string path;
    std::string text;
    std::string undoing;
  };

  Result<> write(const std::string& file, const std::string& value) {
    TRY(reach());
    Result<Fd> opened = open_file(join_path(place_->path, file), O_WRONLY);
    if (!opened && opened.error().code == ENOENT) return fail("this kernel has no {}", file);
    remember(file, value);
    written_.emplace_back(file, value);
    return context(write_all(TRY(std::move(opened)).get(), value), "set {} to '{}'", file,
                   printable(value));
  }

  bool is_reachable() {
    Result<> reached = reach();
    // An error with no code says that the host lacks the controller.
    if (!reached && reached.error().code != 0) answer<bool>(Failure(reached.error()));
    return reached.has_value();
  }

  Result<> reach() {
    if (!place_) return fail("the {} cgroup controller is not mounted, or not ours", controller_);
    if (!place_->is_unified() || controller_ == "cgroup" || enabled_.contains(controller_))
      return {};
    TRY(enable_for(place_->path));
    enabled_.insert(controller_);
    return {};
  }

  // Empty for the host's root cgroup, which may have both processes and controllers.
  std::optional<std::string> own_cgroup() const {
    std::string path = join_path(place_->mount, "." + unified_cgroup_of(getpid()).value_or(""));
    return access((path + "/cgroup.type").c_str(), F_OK) == 0 ? std::optional(path) : std::nullopt;
  }

  Result<> enable_for(const std::string& path) const {
    std::string offered = TRY(read_file(path + "/cgroup.controllers"));
    if (std::ranges::count(split(trim(offered), ' '), controller_) > 0) return {};
    std::string parent = parent_of(path);
    if (path == place_->mount || access((parent + "/cgroup.subtree_control").c_str(), W_OK) < 0) {
      return fail("the {} cgroup controller is not available in {}", controller_, path);
    }
    TRY(enable_for(parent));
    // A cgroup with processes cannot hand controllers down. The caller's own gets a leaf, as it
    // does for jobs. The kernel would let pids and cpu through, but spoil the cgroup for joining.
    if (parent == own_cgroup()) TRY(Leaf::enter(parent))->leave_in_place();
    return context(write_file_at(AT_FDCWD, parent + "/cgroup.subtree_control", "+" + controller_),
                   "enable the {} cgroup controller", controller_);
  }

  const ContainerGroup& group_;
  bool can_undo_;
  std::vector<Past> past_;
  Resources::Pairs written_;
  const Place* place_ = nullptr;
  std::string controller_;
  std::set<std::string> enabled_;
  Result<> outcome_;
};

// A limit on swap holds by itself on a host that has none.
bool can_skip_swap(Limiter& limiter, const std::string& file, int64_t swap) {
  if (limiter.has(file)) return false;
  if (swap < 0) return true;
  std::string areas = limiter.answer(if_present(read_file("/proc/swaps"))).value_or("");
  return split(trim(areas), '\n').size() < 2;
}

void limit_memory_v1(Limiter& limiter, const Resources::Memory& memory) {
  constexpr const char* kSwapFile = "memory.memsw.limit_in_bytes";
  Number swap = memory.limit == -1 && !memory.swap ? -1 : memory.swap;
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
  Number swap = memory.limit == -1 && !memory.swap ? -1 : memory.swap;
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

void limit_all(Limiter& limiter, const ContainerGroup& group, const Resources& resources) {
  (limiter.use("memory") ? limit_memory_v2 : limit_memory_v1)(limiter, resources.memory);
  bool cpu_on_v2 = limiter.use("cpu");
  (cpu_on_v2 ? limit_cpu_v2 : limit_cpu_v1)(limiter, resources.cpu);
  // A change of this resets the weight.
  if (resources.cpu.idle) limiter.remember(cpu_on_v2 ? "cpu.weight" : "cpu.shares");
  limiter.set("cpu.idle", "cpu.idle", resources.cpu.idle);
  limiter.use("cpuset");
  if (!resources.cpu.cpus.empty()) limiter.set("cpu.cpus", "cpuset.cpus", resources.cpu.cpus);
  if (!resources.cpu.mems.empty()) limiter.set("cpu.mems", "cpuset.mems", resources.cpu.mems);
  limiter.use("pids");
  // Both 0 and 1 forbid every fork, and systemd takes only the second.
  limiter.set_or_max("pids.limit", "pids.max", resources.pids == 0 ? 1 : resources.pids);
  limit_io(limiter, resources.block_io);
  limit_hugepages(limiter, resources.hugepages);
  limiter.use("net_cls");
  limiter.set("network.classID", "net_cls.classid", resources.network_class);
  limiter.use("net_prio");
  limiter.set_each("network.priorities", "net_prio.ifpriomap", resources.network_priorities);
  limiter.use("rdma");
  limiter.set_each("rdma", "rdma.max", resources.rdma);
  for (const auto& [file, text] : resources.unified) {
    limiter.refuse("unified", group.unified() == nullptr, "needs cgroup v2");
    limiter.use_unified(file.substr(0, file.find('.')));
    // The kernel reads one line of each write.
    for (std::string_view line : split(trim(text), '\n')) {
      limiter.set("unified." + file, file, line.empty() ? "\n" : std::string(line));
    }
  }
}

}  // namespace

Result<> ContainerGroup::update_limits(const std::vector<Resources>& changes) const {
  // v1 refuses a quota above that of the scope around it, so the scope's follows afterwards.
  auto has_quota = [](const Resources& each) { return each.cpu.quota || each.cpu.period; };
  bool lifts_quota = !unit.empty() && !is_v2() && std::ranges::any_of(changes, has_quota);
  if (lifts_quota) {
    TRY(context(systemd::set_properties(unit, {{"CPUQuotaPerSecUSec", UINT64_MAX}}), "systemd"));
  }
  Limiter limiter(*this, true);
  for (const Resources& resources : changes) limit_all(limiter, *this, resources);
  limiter.report_to_systemd();
  if (limiter.outcome()) return {};
  limiter.undo();
  // The first error is the one to tell. The quota itself is read from its file.
  if (lifts_quota) (void)report_limits(*this, {{"cpu.cfs_quota_us", ""}});
  return limiter.outcome();
}

Result<Resources::Pairs> ContainerGroup::set_limits(const Resources& resources) const {
  Limiter limiter(*this, false);
  limit_all(limiter, *this, resources);
  // Engines read these figures, and learn of kills for memory, whether or not there is a limit.
  for (const char* name : {"memory", "pids", "cpu", "io"}) {
    if (is_v2() && limiter.outcome()) limiter.count_with(name);
  }
  TRY(Result<>(limiter.outcome()));
  return limiter.written();
}

Result<> ContainerGroup::delegate(uid_t owner) const {
  if (!is_v2()) return {};  // v1 cannot be delegated safely
  const Place& place = places[0];
  Limiter limiter(*this, false);
  std::string controllers = TRY(read_file(place.mount + "/cgroup.controllers"));
  for (std::string_view name : split(trim(controllers), ' ')) limiter.offer(name);
  // One that outlasts the container stays its owner's.
  if (owner == geteuid() || (!place.is_ours() && unit.empty())) return {};
  std::string files = ".\n" + TRY(read_file("/sys/kernel/cgroup/delegate"));
  for (std::string_view file : split(trim(files), '\n')) {
    std::string path = join_path(place.path, file);
    TRY(if_present(check(chown(path.c_str(), owner, -1), "give uid {} {}", owner, path)));
  }
  return {};
}

}  // namespace brood::cgroups
