// Sets a container's limits. Its cgroup is not Brood's alone, so each file is looked for,
// controllers are enabled on the way to it, and a change can be taken back.
#include <algorithm>
#include <set>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "cgroups/container.h"
#include "cgroups/leaf.h"
#include "cgroups/limiter.h"
#include "cgroups/unit_properties.h"

namespace brood::cgroups {
namespace {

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

class ContainerLimiter final : public Limiter {
 public:
  ContainerLimiter(const ContainerGroup& group, bool can_undo)
      : group_(group), can_undo_(can_undo) {}

  void write_all_of(Resources resources) {
    if (resources.memory.limit == -1 && !resources.memory.swap) resources.memory.swap = -1;
    // Both 0 and 1 forbid every fork, and systemd takes only the second.
    if (resources.pids == 0) resources.pids = 1;
    write_limits(*this, resources);
    for (const auto& [file, text] : resources.unified) {
      refuse("unified", group_.unified() == nullptr, "needs cgroup v2");
      use_unified(file.substr(0, file.find('.')));
      // The kernel reads one line of each write.
      for (std::string_view line : split(trim(text), '\n')) {
        set("unified." + file, file, line.empty() ? "\n" : std::string(line));
      }
    }
  }

  bool use(std::string_view v1_name, std::string_view v2_name) override {
    place_ = group_.find(v1_name);
    bool v2 = place_ != nullptr && place_->is_unified();
    controller_ = v2 ? v2_name : v1_name;
    return v2;
  }

  void use_unified(std::string_view name) {
    place_ = group_.unified();
    controller_ = name;
  }

  // Without the controller there is no file, which the write that follows then says.
  bool has(const std::string& file) override {
    return is_reachable() && answer(is_present(join_path(place_->path, file)));
  }
  std::string read(const std::string& file) override {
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

  void expect_change(const std::string& file) override { remember(file, ""); }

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

 private:
  struct Past {
    std::string path;
    std::string text;
    std::string undoing;
  };

  // Has undo() put back what `file` holds now, in whichever part `value` would change.
  void remember(const std::string& file, const std::string& value) {
    if (!can_undo_ || !outcome_ || !reach()) return;
    std::string path = join_path(place_->path, file);
    // One that cannot be read is an action, such as memory.reclaim.
    if (Result<std::string> text = read_file(path)) {
      past_.push_back({path, *text, undoing(file, trim(*text), value)});
    }
  }

  Result<> write(std::string_view field, const std::string& file,
                 const std::string& value) override {
    return context(write_file(file, value), "linux.resources.{}", field);
  }

  Result<> write_file(const std::string& file, const std::string& value) {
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
};

}  // namespace

Result<> ContainerGroup::update_limits(const std::vector<Resources>& changes) const {
  // v1 refuses a quota above that of the scope around it, so the scope's follows afterwards.
  auto has_quota = [](const Resources& each) { return each.cpu.quota || each.cpu.period; };
  bool lifts_quota = !unit.empty() && !is_v2() && std::ranges::any_of(changes, has_quota);
  if (lifts_quota) {
    TRY(context(systemd::set_properties(unit, {{"CPUQuotaPerSecUSec", UINT64_MAX}}), "systemd"));
  }
  ContainerLimiter limiter(*this, true);
  for (const Resources& resources : changes) limiter.write_all_of(resources);
  limiter.report_to_systemd();
  if (limiter.outcome()) return {};
  limiter.undo();
  // The first error is the one to tell. The quota itself is read from its file.
  if (lifts_quota) (void)report_limits(*this, {{"cpu.cfs_quota_us", ""}});
  return limiter.outcome();
}

Result<Resources::Pairs> ContainerGroup::set_limits(const Resources& resources) const {
  ContainerLimiter limiter(*this, false);
  limiter.write_all_of(resources);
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
  ContainerLimiter limiter(*this, false);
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
