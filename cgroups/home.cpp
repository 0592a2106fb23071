#include "cgroups/home.h"

#include <sys/xattr.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"
#include "cgroups/directories.h"
#include "cgroups/systemd.h"

namespace brood::cgroups {
namespace {

// A process in a leaf belongs to the cgroup above it, and is only kept there by another Brood.
bool step_out_of_leaf(Hierarchy& hierarchy) {
  std::string suffix = fmt::format("/{}", kLeafName);
  if (!hierarchy.home.ends_with(suffix)) return false;
  hierarchy.home.resize(hierarchy.home.size() - suffix.size());
  return true;
}

bool is_host_root(const std::string& path) {
  return access((path + "/cgroup.type").c_str(), F_OK) < 0;
}

bool is_marked_delegated(const std::string& path) {
  return std::ranges::any_of(std::array{"user.delegate", "trusted.delegate"},
                             [&](const char* name) {
                               char value = 0;
                               return getxattr(path.c_str(), name, &value, 1) == 1 && value == '1';
                             });
}

// systemd expects to be the only writer of a unit's cgroup, unless the unit is delegated.
Result<bool> may_rearrange(const Hierarchy& hierarchy) {
  if (!systemd::is_running()) return true;
  std::string path = hierarchy.home_path();
  if (is_host_root(path) || access((path + "/cgroup.procs").c_str(), W_OK) < 0) return false;
  std::string unit = path.substr(path.rfind('/') + 1);
  // At the top of a mount the name is hidden, and may be a unit's.
  bool is_unit = hierarchy.home.empty() || unit.ends_with(".scope") || unit.ends_with(".service");
  if (!is_unit || is_marked_delegated(path)) return true;
  // A unit that is Brood alone has nobody to disturb, and leaving would take Brood from its care.
  Fd directory = TRY(open_file(path, O_RDONLY | O_DIRECTORY));
  if (TRY(processes_in(directory.get())) == std::vector{getpid()}) return true;
  // A user's manager may leave no mark.
  return geteuid() != 0 && systemd::is_delegated(unit).value_or(false);
}

// The system manager's slice that holds a cgroup.
std::string slice_of(const std::string& cgroup) {
  std::string slice;
  for (std::string_view part : split(cgroup, '/')) {
    if (!part.empty() && !part.ends_with(".slice")) break;
    slice = part;
  }
  return slice;
}

// Lowers `limits` to those of one cgroup. A file is absent where its controller is off.
void tighten(Limits& limits, const std::string& path) {
  auto read = [&](const char* file) {
    return std::string(trim(read_file(path + file).value_or("")));
  };
  auto lower = []<class T>(std::optional<T>& limit, std::optional<T> other) {
    if (other && (!limit || *other < *limit)) limit = other;
  };
  lower(limits.memory_bytes, to_number<uint64_t>(read("/memory.max")));
  lower(limits.tasks, to_number<uint64_t>(read("/pids.max")));
  std::string share = read("/cpu.max");
  std::optional<uint64_t> quota = to_number<uint64_t>(split(share, ' ').front());
  std::optional<uint64_t> period = to_number<uint64_t>(split(share, ' ').back());
  if (quota && period) {
    lower(limits.millicpus,
          std::optional<uint32_t>(std::min<uint64_t>(*quota * 1000 / *period, UINT32_MAX)));
  }
  if (!limits.cpuset && !read("/cpuset.cpus").empty())
    limits.cpuset = read("/cpuset.cpus.effective");
}

// For a cgroup and each one above it, the limits that are lost by leaving that one.
std::vector<std::pair<std::string, Limits>> limits_above(const Hierarchy& hierarchy) {
  std::vector<std::pair<std::string, Limits>> levels;
  Limits limits;
  for (std::string cgroup = hierarchy.home; !cgroup.empty(); cgroup.resize(cgroup.rfind('/'))) {
    tighten(limits, hierarchy.mount + cgroup);
    levels.emplace_back(cgroup, limits);
  }
  return levels;
}

// The CPUs of a cgroup are those of the nearest one that has the controller.
std::string cpus_at(const Hierarchy& hierarchy) {
  for (std::string cgroup = hierarchy.home;; cgroup.resize(cgroup.rfind('/'))) {
    Result<std::string> cpus = read_file(hierarchy.mount + cgroup + "/cpuset.cpus.effective");
    if (cpus || cgroup.empty()) return std::string(trim(cpus.value_or("")));
  }
}

Result<> move_to_new_scope(Home& home) {
  Hierarchy old = home.layout.hierarchies[0];
  // Read first, since systemd removes a unit that has lost its last process.
  auto levels = limits_above(old);
  systemd::Scope scope{.name = TRY(new_daemon_name()) + ".scope"};
  scope.description = "Brood";
  if (geteuid() == 0) scope.slice = slice_of(old.home);
  scope.properties = {{"TasksMax", UINT64_MAX}};  // not systemd's default, which nobody chose
  if (Result<> started = systemd::start_scope(scope); !started) {
    return fail(
        "cgroup {} is not delegated to Brood, and systemd gave it no scope: {} ({}, or run Brood "
        "in "
        "a unit with Delegate=yes)",
        old.home_path(), started.error().message,
        geteuid() == 0
            ? "start dbus.service"
            : "install dbus-user-session and log in again or use loginctl enable-linger");
  }
  if (!levels.empty()) home.left_behind = levels.back().second;  // until it knows where it is
  home.layout = TRY(find_layout());
  const std::string& now = home.layout.hierarchies[0].home;
  home.left_behind = {};
  for (const auto& [cgroup, limits] : levels) {
    if (!(now + "/").starts_with(cgroup + "/")) home.left_behind = limits;
  }
  // One that narrows nothing is not worth a controller that few users are given.
  if (home.left_behind.cpuset == cpus_at(home.layout.hierarchies[0]))
    home.left_behind.cpuset.reset();
  if (!now.ends_with(scope.name)) return fail("systemd did not move Brood to {}", scope.name);
  return {};
}

Result<> settle_in_v2(Home& home) {
  bool stays = step_out_of_leaf(home.layout.hierarchies[0]) ||
               TRY(may_rearrange(home.layout.hierarchies[0]));
  if (!stays) TRY(move_to_new_scope(home));

  Hierarchy& hierarchy = home.layout.hierarchies[0];
  std::string path = hierarchy.home_path();
  hierarchy.controllers = TRY(available_controllers(path));
  // It alone may both hold processes and have controllers for its children.
  if (is_host_root(path)) return {};
  Result<std::unique_ptr<Leaf>> leaf = Leaf::enter(path);
  if (!leaf) {
    return fail(
        "cgroup {}: {} (start Brood in a writable cgroup that is delegated to its user; in a "
        "container, mount /sys/fs/cgroup read-write)",
        path, leaf.error().message);
  }
  home.leaf = std::move(*leaf);
  if (!stays) home.leaf->leave_in_place();
  return {};
}

}  // namespace

Result<Fd> Home::open(size_t hierarchy) const {
  return open_file(layout.hierarchies[hierarchy].home_path(), O_RDONLY | O_DIRECTORY);
}

Result<CpuSet> Home::cpus() const {
  std::string path = layout.hierarchies[TRY(layout.find(kCpuset))].home_path();
  path += layout.unified ? "/cpuset.cpus.effective" : "/cpuset.effective_cpus";
  return parse_cpu_list(TRY(read_file(path)));
}

Result<std::unique_ptr<Home>> find_home() {
  auto home = std::make_unique<Home>();
  home->layout = TRY(find_layout());
  if (home->layout.unified) TRY(insist_on(home->left_behind, settle_in_v2(*home)));
  return home;
}

Result<> insist_on(const Limits& left_behind, Result<> step) {
  if (step || left_behind == Limits{}) return step;
  return Failure(Error{
      "Brood had to leave the cgroup that it was started in, and cannot keep that cgroup's limits "
      "(a unit with Delegate=yes need not be left): " +
          step.error().message,
      kEscapedLimits});
}

}  // namespace brood::cgroups
