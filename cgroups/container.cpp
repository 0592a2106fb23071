#include "cgroups/container.h"

#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "cgroups/directories.h"
#include "cgroups/leaf.h"
#include "cgroups/membership.h"
#include "cgroups/systemd.h"

namespace brood::cgroups {
namespace {

constexpr const char* kMarkAttribute = "user.brood-oci";
// A container that owns its cgroup can change that one. Only the host's root can set this one.
constexpr const char* kTrustedMarkAttribute = "trusted.brood-oci";

Result<std::optional<std::string>> mount_of(std::string_view controllers, bool is_v2) {
  if (is_v2) return controllers.empty() ? std::optional(kMountPoint) : std::nullopt;
  if (controllers.starts_with("name=")) controllers.remove_prefix(5);
  std::string mount = join_path(kMountPoint, controllers.empty() ? "unified" : controllers);
  long magic = controllers.empty() ? CGROUP2_SUPER_MAGIC : CGROUP_SUPER_MAGIC;
  return TRY(is_on_filesystem(mount, magic)) ? std::optional(mount) : std::nullopt;
}

// Where a relative path starts.
Result<std::string> callers_cgroup(const std::string& mount, const Membership& membership) {
  // A mount that lacks the caller's cgroup starts at it, as in a container with no namespace.
  std::string own = mount + membership.path;
  if (membership.path.starts_with("/..") || !TRY(is_present(own))) return mount;
  return name_of(own) == kLeafName ? parent_of(own) : own;
}

// The deepest part of the place's path that exists, if the caller may write to it. One call asks
// both, because another container's end may take away an empty parent at any moment.
Result<std::string> writable_ancestor(const Place& place) {
  std::string path = place.path;
  for (; access(path.c_str(), W_OK) < 0; path = parent_of(path)) {
    if ((errno != ENOENT && errno != ENODEV) || path == place.mount) {
      return fail_errno("make cgroup {}", place.path);
    }
  }
  return path;
}

bool is_refusal(const Error& error) {
  return error.code == EACCES || error.code == EPERM || error.code == EROFS;
}

bool has_controller(const Place& place, std::string_view controller) {
  return std::ranges::count(split(place.controllers, ','), controller) > 0;
}

Result<> make_directory(const Place& place, const std::string& path) {
  // Another container's end may take away an empty parent at any moment.
  for (int attempt = 0; mkdir(path.c_str(), 0755) < 0 && errno != EEXIST; ++attempt) {
    if ((errno != ENOENT && errno != ENODEV) || path == place.mount || attempt == 100) {
      return fail_errno("make cgroup {}", path);
    }
    TRY(make_directory(place, parent_of(path)));
  }
  return {};
}

Result<> fill_cpuset(const Place& place, const std::string& path) {
  for (const char* file : {"/cpuset.cpus", "/cpuset.mems"}) {
    if (path == place.mount || !trim(TRY(read_file(path + file))).empty()) continue;
    TRY(fill_cpuset(place, parent_of(path)));
    TRY(write_file_at(AT_FDCWD, path + file, TRY(read_file(parent_of(path) + file))));
  }
  return {};
}

// One that this pid namespace cannot see may be listed as 0.
Result<> collect_processes(const std::string& path, std::vector<pid_t>& pids) {
  auto collect = [&]() -> Result<> {
    Fd directory = TRY(open_file(path, O_RDONLY | O_DIRECTORY));
    std::ranges::copy(TRY(processes_in(directory.get())), std::back_inserter(pids));
    for (const std::string& child : TRY(child_groups(directory.get()))) {
      TRY(collect_processes(join_path(path, child), pids));
    }
    return {};
  };
  Result<> done = collect();
  // It has gone, or it is a threaded cgroup, whose processes its parent lists.
  int code = done ? 0 : done.error().code;
  return code == ENOENT || code == ENODEV || code == EOPNOTSUPP ? Result<>() : done;
}

bool says(const std::string& file, std::string_view text) {
  return read_file(file).value_or("").find(text) != std::string::npos;
}

bool is_frozen_at(const Place& place) {
  if (place.is_unified()) return says(place.path + "/cgroup.events", "frozen 1");
  return says(place.path + "/freezer.state", "FROZEN");
}

Result<> ask_freezer(const Place& place, bool frozen) {
  if (place.is_unified()) {
    return write_file_at(AT_FDCWD, place.path + "/cgroup.freeze", frozen ? "1" : "0");
  }
  return write_file_at(AT_FDCWD, place.path + "/freezer.state", frozen ? "FROZEN" : "THAWED");
}

// The place by which a container's processes are found.
const Place& roster_of(const ContainerGroup& group) {
  const Place* freezer = group.find("freezer");
  return freezer ? *freezer : group.places[0];
}

Result<std::string> cgroup_of(pid_t process, std::string_view controllers) {
  for (const Membership& membership : TRY(memberships_of(std::to_string(process)))) {
    if (membership.controllers == controllers) return membership.path;
  }
  return fail("process {} is not in the unified hierarchy", process);
}

}  // namespace

Result<ContainerGroup> ContainerGroup::locate(const std::string& path, Demand demand, pid_t first) {
  if (std::ranges::count(split(path, '/'), "..") > 0) return fail("'{}' must not hold '..'", path);
  bool is_v2 = TRY(host_is_v2());
  ContainerGroup group;
  for (const Membership& membership : TRY(memberships_of("self"))) {
    std::optional<std::string> mount = TRY(mount_of(membership.controllers, is_v2));
    if (!mount) continue;
    Result<std::string> base = path.starts_with('/') ? *mount : callers_cgroup(*mount, membership);
    Place place{membership.controllers, *mount, join_path(base.value_or(*mount), "./" + path)};
    if (base && place.path == place.mount) return fail("'{}' is the root cgroup", path);
    Result<std::string> existing = base ? writable_ancestor(place) : base;
    if (!existing && is_refusal(existing.error()) && demand == Demand::kWherePermitted) continue;
    place.existing = TRY(std::move(existing));

    // Its processes would be paused and killed with the container's.
    std::vector<pid_t> strangers;
    if (!place.is_ours()) TRY(collect_processes(place.path, strangers));
    std::erase(strangers, first);
    if (!strangers.empty()) return fail("cgroup {} holds processes already", place.path);
    group.places.push_back(std::move(place));
  }
  if (const Place* freezer = group.find("freezer");
      freezer && is_frozen_at({freezer->controllers, freezer->mount, freezer->existing})) {
    return fail("cgroup {} is frozen", freezer->existing);
  }
  return group;
}

const Place* ContainerGroup::unified() const {
  auto found = std::ranges::find_if(places, &Place::is_unified);
  return found == places.end() ? nullptr : &*found;
}

const Place* ContainerGroup::find(std::string_view controller) const {
  for (const Place& place : places) {
    if (has_controller(place, controller)) return &place;
  }
  return unified();
}

Result<> ContainerGroup::make_unified() const {
  const Place* place = unified();
  return place ? make_directory(*place, place->path) : Result<>();
}

Result<> ContainerGroup::make_v1() const {
  for (const Place& place : places) {
    if (place.is_unified()) continue;
    TRY(make_directory(place, place.path));
    if (has_controller(place, "cpuset")) TRY(fill_cpuset(place, place.path));
  }
  return {};
}

Result<> ContainerGroup::set_mark() const {
  if (places.empty()) return {};
  const std::string& path = roster_of(*this).path;
  if (setxattr(path.c_str(), kTrustedMarkAttribute, mark.data(), mark.size(), 0) < 0 &&
      errno != EPERM && errno != EOPNOTSUPP) {
    return fail_errno("mark cgroup {}", path);
  }
  if (setxattr(path.c_str(), kMarkAttribute, mark.data(), mark.size(), 0) == 0) return {};
  return errno == EOPNOTSUPP ? Result<>() : fail_errno("mark cgroup {}", path);
}

Result<bool> ContainerGroup::has_anothers_mark() const {
  if (places.empty()) return false;
  const std::string& path = roster_of(*this).path;
  std::array<char, 16> found{};
  ssize_t size = getxattr(path.c_str(), kTrustedMarkAttribute, found.data(), found.size());
  if (size < 0) size = getxattr(path.c_str(), kMarkAttribute, found.data(), found.size());
  if (size >= 0) return size > 0 && std::string_view(found.data(), size) != mark;
  // It has none, or one that no container was given, or it has gone.
  constexpr int kNoMark[] = {ENODATA, EOPNOTSUPP, ERANGE, ENOENT, ENODEV};
  if (std::ranges::count(kNoMark, errno) > 0) return false;
  return fail_errno("read the mark of cgroup {}", path);
}

Result<> ContainerGroup::add_to_unified(pid_t process, const std::string& subgroup) const {
  if (!unified()) return {};
  std::string path = join_path(unified()->path, "./" + subgroup);
  Result<> added = write_file_at(AT_FDCWD, path + "/cgroup.procs", std::to_string(process));
  if (added || added.error().code != EACCES || unit.empty()) return added;
  std::string scope = whole_unit().unified()->path;
  return context(systemd::attach_to_unit(unit, join_path("/", path.substr(scope.size())), process),
                 "systemd");
}

Result<std::vector<pid_t>> ContainerGroup::processes() const {
  if (places.empty()) return fail("the container has no cgroup");
  std::vector<pid_t> pids;
  TRY(collect_processes(roster_of(*this).path, pids));
  std::erase(pids, 0);
  std::ranges::sort(pids);
  pids.erase(std::unique(pids.begin(), pids.end()), pids.end());
  return pids;
}

ContainerGroup ContainerGroup::whole_unit() const {
  ContainerGroup whole = *this;
  for (Place& place : whole.places) {
    if (!unit.empty() && name_of(place.path) != unit) place.path = parent_of(place.path);
  }
  return whole;
}

Result<> ContainerGroup::signal_all(int signal) const {
  if (TRY(processes()).empty()) return {};
  // While they are frozen, none can fork, or exit and leave its pid to a stranger.
  bool was_frozen = is_frozen();
  bool froze = !was_frozen && set_frozen(true);
  Result<std::vector<pid_t>> pids = processes();
  for (pid_t pid : pids.value_or(std::vector<pid_t>())) kill(pid, signal);
  // On v1, a frozen process does not die.
  if (froze || (was_frozen && signal == SIGKILL)) std::ignore = set_frozen(false);
  TRY(std::move(pids));
  return {};
}

Result<> ContainerGroup::set_frozen(bool frozen) const {
  const Place* place = find("freezer");
  if (!place) return fail("the container is in no cgroup that has a freezer");
  for (int attempt = 1; attempt <= 1000; ++attempt) {
    TRY(ask_freezer(*place, frozen));
    if (is_frozen_at(*place) == frozen) return {};
    // v1 can stay FREEZING for good, as when a vfork is caught half-way, until it starts afresh.
    if (frozen && attempt % 50 == 0) TRY(ask_freezer(*place, false));
    usleep(std::min(attempt * 100, 10'000));
  }
  std::ignore = ask_freezer(*place, false);
  return fail_code(ETIMEDOUT, "{} cgroup {}", frozen ? "freeze" : "thaw", place->path);
}

bool ContainerGroup::is_frozen() const {
  const Place* place = find("freezer");
  return place != nullptr && is_frozen_at(*place);
}

Result<> ContainerGroup::remove() const {
  bool killed = false;
  for (const Place& place : places) {
    if (!place.is_ours() || (rmdir(place.path.c_str()) < 0 && errno != ENOENT)) {
      if (!std::exchange(killed, true)) TRY(signal_all(SIGKILL));
      if (place.is_ours()) TRY(remove_tree(AT_FDCWD, place.path));
    }
    // A parent that other containers have come to use stays.
    for (std::string parent = parent_of(place.path); parent.size() > place.existing.size();
         parent = parent_of(parent)) {
      rmdir(parent.c_str());
    }
  }
  return {};
}

Result<bool> host_is_v2() { return is_on_filesystem(kMountPoint, CGROUP2_SUPER_MAGIC); }

Result<std::string> unified_cgroup_of(pid_t process) { return cgroup_of(process, ""); }

Result<std::string> managed_cgroup_of(pid_t process) {
  Result<std::string> legacy = cgroup_of(process, "name=systemd");
  return legacy && !TRY(host_is_v2()) ? legacy : unified_cgroup_of(process);
}

}  // namespace brood::cgroups
