#include "cgroups/hierarchies.h"

#include <libmount.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <memory>
#include <optional>

#include "base/files.h"
#include "base/text.h"
#include "cgroups/cgroups.h"
#include "cgroups/membership.h"

namespace brood::cgroups {
namespace {

using MountTable = std::unique_ptr<libmnt_table, decltype(&mnt_unref_table)>;
using Cursor = std::unique_ptr<libmnt_iter, decltype(&mnt_free_iter)>;

Controllers named_in(std::string_view text, char separator) {
  Controllers found;
  for (std::string_view word : split(trim(text), separator)) {
    for (Controller controller : kControllers) {
      if (word == kControllerNames[controller]) found.set(controller);
    }
  }
  return found;
}

// A mount may show only a part of its hierarchy, as in a container with no cgroup namespace.
std::optional<std::string> seen_through(libmnt_fs* mount, const std::string& cgroup) {
  if ((cgroup + "/").starts_with("/../")) return std::nullopt;
  std::string root = mnt_fs_get_root(mount);
  if (cgroup == root) return "";
  if (root == "/") return cgroup;
  if (cgroup.starts_with(root + "/")) return cgroup.substr(root.size());
  return std::nullopt;
}

// A mount that shows the cgroup, and that no other is on top of: the first of a v1 `controller`, as
// libcgroup would choose, or else the last of v2.
std::optional<Hierarchy> find_mount(libmnt_table* mounts, const Hierarchy& wanted,
                                    const char* controller, const std::string& cgroup) {
  Cursor next(mnt_new_iter(controller ? MNT_ITER_FORWARD : MNT_ITER_BACKWARD), mnt_free_iter);
  for (libmnt_fs* mount = nullptr; mnt_table_next_fs(mounts, next.get(), &mount) == 0;) {
    const char* target = mnt_fs_get_target(mount);
    if (mnt_fs_match_fstype(mount, controller ? "cgroup" : "cgroup2") == 0 ||
        (controller && mnt_fs_get_option(mount, controller, nullptr, nullptr) != 0) ||
        mnt_table_find_target(mounts, target, MNT_ITER_BACKWARD) != mount) {
      continue;
    }
    if (std::optional<std::string> home = seen_through(mount, cgroup)) {
      return Hierarchy{wanted.controllers, target, *home};
    }
  }
  return std::nullopt;
}

Layout find_v1(libmnt_table* mounts, const std::vector<Membership>& memberships) {
  Layout layout;
  for (const Membership& membership : memberships) {
    Hierarchy wanted{named_in(membership.controllers, ',')};
    if (wanted.controllers.none()) continue;
    if (auto found = find_mount(mounts, wanted, wanted.first_controller(), membership.path)) {
      layout.hierarchies.push_back(*found);
    }
  }
  return layout;
}

Result<Layout> find_v2(libmnt_table* mounts, const std::string& cgroup) {
  if (auto found = find_mount(mounts, {Controllers().set(kCpuacct)}, nullptr, cgroup)) {
    return Layout{true, {*found}};
  }
  return fail(
      "no mount shows this process's cgroup, {} (try: mount -t cgroup2 none /sys/fs/cgroup)",
      cgroup);
}

}  // namespace

std::vector<std::string> controller_names() {
  return {kControllerNames.begin(), kControllerNames.end()};
}

const char* Hierarchy::first_controller() const {
  auto mine = [this](Controller controller) { return controllers[controller]; };
  return kControllerNames.at(std::ranges::find_if(kControllers, mine) - kControllers.begin());
}

Controllers Layout::controllers() const {
  Controllers all;
  for (const Hierarchy& hierarchy : hierarchies) all |= hierarchy.controllers;
  return all;
}

Result<size_t> Layout::find(Controller controller) const {
  for (size_t index = 0; index < hierarchies.size(); ++index) {
    if (hierarchies[index].controllers[controller]) return index;
  }
  const char* name = kControllerNames[controller];
  if (!unified) {
    return fail(
        "the {0} cgroup controller is not mounted (try: mount -t cgroup -o {0} none "
        "/sys/fs/cgroup/{0})",
        name);
  }
  return fail(
      "the {0} cgroup controller is not delegated to {1} (add {0} to Delegate= in Brood's unit, "
      "and for an ordinary user in user@.service too; without systemd, write +{0} to "
      "cgroup.subtree_control in the cgroups above)",
      name, hierarchies[0].home_path());
}

Result<Controllers> available_controllers(const std::string& path) {
  return named_in(TRY(read_file(path + "/cgroup.controllers")), ' ').set(kCpuacct);
}

Result<Layout> find_layout() {
  std::vector<Membership> memberships = TRY(memberships_of("self"));
  MountTable mounts(mnt_new_table_from_file("/proc/self/mountinfo"), mnt_unref_table);
  if (!mounts) return fail_errno("read /proc/self/mountinfo");

  auto unified = std::ranges::find_if(memberships, &Membership::is_unified);
  bool on_v1 = std::ranges::any_of(memberships, [](const Membership& membership) {
    Controllers controllers = named_in(membership.controllers, ',');
    return controllers[kMemory] || controllers[kPids];
  });
  if (!on_v1 && unified != memberships.end()) return find_v2(mounts.get(), unified->path);

  Layout layout = find_v1(mounts.get(), memberships);
  if (layout.hierarchies.empty()) {
    return fail("no mount shows this process's cgroups (mount them under /sys/fs/cgroup)");
  }
  return layout;
}

Result<Displaced> displaced_by(int file) {
  struct statfs system {};
  TRY(check(fstatfs(file, &system), "identify a file system"));
  if (system.f_type != CGROUP_SUPER_MAGIC && system.f_type != CGROUP2_SUPER_MAGIC) return {};
  struct stat info {};
  TRY(check(fstat(file, &info), "identify a cgroup file"));

  Layout layout = TRY(find_layout());
  Controllers lost;
  for (const Hierarchy& hierarchy : layout.hierarchies) {
    struct stat mount {};
    TRY(check(stat(hierarchy.mount.c_str(), &mount), "{}", hierarchy.mount));
    if (mount.st_dev == info.st_dev) lost = layout.unified ? ~Controllers() : hierarchy.controllers;
  }
  return Displaced{.is_cgroup_file = true,
                   .memory = lost[kMemory],
                   .tasks = lost[kPids],
                   .cpu_share = lost[kCpu],
                   .cpu_time = lost[kCpuacct],
                   .cpuset = lost[kCpuset]};
}

}  // namespace brood::cgroups
