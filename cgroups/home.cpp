#include "cgroups/home.h"

#include <sys/xattr.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "cgroups/directories.h"
#include "cgroups/left_behind.h"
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

Result<bool> is_host_root(const std::string& path) {
  return !TRY(is_present(path + "/cgroup.type"));
}

bool is_writable(const std::string& path) {
  return access((path + "/cgroup.procs").c_str(), W_OK) == 0;
}

Result<bool> is_alone_in(const std::string& path) {
  Fd directory = TRY(open_file(path, O_RDONLY | O_DIRECTORY));
  return TRY(processes_in(directory.get())) == std::vector{getpid()};
}

bool is_marked_delegated(const std::string& path) {
  return std::ranges::any_of(std::array{"user.delegate", "trusted.delegate"},
                             [&](const char* name) {
                               char value = 0;
                               return getxattr(path.c_str(), name, &value, 1) == 1 && value == '1';
                             });
}

// A unit that is Brood alone has nobody to disturb. But by default systemd stops a unit in which
// anything is killed for memory, so jobs are better off elsewhere, unless that would set them free.
bool keeps_its_jobs(const std::string& unit, const std::string& path) {
  if (!systemd::stops_on_oom(unit).value_or(false)) return true;
  bool is_free = has_other_restrictions(path) == false;
  // Root's scope is made in the unit's own slice. A user's is not.
  for (std::string slice = parent_of(path); geteuid() != 0 && slice.ends_with(".slice");
       slice = parent_of(slice)) {
    is_free = is_free && has_other_restrictions(slice) == false;
  }
  if (is_free) return false;
  log("warning: systemd will stop {} when a job runs out of memory: add Delegate=yes to the unit",
      unit);
  return true;
}

// systemd expects to be the only writer of a unit's cgroup, unless the unit is delegated.
Result<bool> may_rearrange(const Hierarchy& hierarchy) {
  if (!systemd::is_running()) return true;
  std::string path = hierarchy.home_path();
  if (TRY(is_host_root(path)) || !is_writable(path)) return false;
  std::string unit = path.substr(path.rfind('/') + 1);
  // At the top of a mount the name is hidden, and may be a unit's.
  bool is_unit = hierarchy.home.empty() || unit.ends_with(".scope") || unit.ends_with(".service");
  if (!is_unit || is_marked_delegated(path)) return true;
  // A user's manager may leave no mark.
  if (geteuid() != 0 && systemd::is_delegated(unit).value_or(false)) return true;
  return TRY(is_alone_in(path)) && keeps_its_jobs(unit, path);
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

Result<systemd::Scope> plan_scope(const Hierarchy& present) {
  systemd::Scope scope{.name = TRY(new_daemon_name()) + ".scope"};
  scope.description = "Brood";
  if (geteuid() == 0) scope.slice = slice_of(present.home);
  scope.properties = {{"TasksMax", UINT64_MAX}};  // not systemd's default, which nobody chose
  return scope;
}

Failure no_scope(const Hierarchy& present, const Error& cause) {
  const char* remedy =
      geteuid() == 0 ? "start dbus.service"
                     : "install dbus-user-session and log in again or use loginctl enable-linger";
  return Failure(Error{
      fmt::format("cgroup {} is not delegated to Brood, and systemd gave it no scope: {} ({}, or "
                  "run Brood in a unit with Delegate=yes)",
                  present.home_path(), cause.message, remedy),
      cause.code});
}

// Brood stays in its unit, where systemd can stop it, and only its jobs go to the scope. But moving
// a process takes the right to a cgroup above both places. Without that, Brood has to go there
// itself.
Result<> use_new_scope(Home& home) {
  Hierarchy& hierarchy = home.layout.hierarchies[0];
  LeftBehind left = TRY(LeftBehind::read(hierarchy));
  systemd::Scope scope = TRY(plan_scope(hierarchy));
  if (is_writable(hierarchy.home_path() + "/..") || is_writable(hierarchy.mount)) {
    Result<std::unique_ptr<Anchor>> anchor = Anchor::in_new_scope(scope);
    if (!anchor) return no_scope(hierarchy, anchor.error());
    home.anchor = std::move(*anchor);
    hierarchy.home = home.anchor->cgroup();
  } else {
    // systemd follows a unit's only process wherever it goes.
    if (!TRY(is_alone_in(hierarchy.home_path()))) home.anchor = TRY(Anchor::in_present_unit());
    if (Result<> moved = systemd::start_scope(scope); !moved)
      return no_scope(hierarchy, moved.error());
    home.left_behind = left.all();  // until it knows where it is
    hierarchy = TRY(find_layout()).hierarchies[0];
  }
  home.left_behind = left.lost_in(hierarchy);
  if (!hierarchy.home.ends_with(scope.name)) return fail("systemd did not make {}", scope.name);
  return {};
}

Result<> settle_in_v2(Home& home) {
  bool stays = step_out_of_leaf(home.layout.hierarchies[0]) ||
               TRY(may_rearrange(home.layout.hierarchies[0]));
  if (!stays) TRY(use_new_scope(home));

  Hierarchy& hierarchy = home.layout.hierarchies[0];
  std::string path = hierarchy.home_path();
  hierarchy.controllers = TRY(available_controllers(path));
  // It alone may both hold processes and have controllers for its children.
  if (TRY(is_host_root(path))) return {};
  Result<std::unique_ptr<Leaf>> leaf = Leaf::enter(path);
  if (!leaf) {
    leaf.error().message +=
        " (start Brood in a writable cgroup that is delegated to its user; in a container, mount "
        "/sys/fs/cgroup read-write)";
    return context(Result<>(Failure(leaf.error())), "cgroup {}", path);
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
