#include "shim/daemon/plan/cgroup_view.h"

#include <fcntl.h>

#include <algorithm>

#include "base/paths.h"
#include "shim/sandbox/mounts.h"

namespace brood::plan {

std::vector<std::string> cgroup_mount_points() {
  std::vector<std::string> folders = cgroups::controller_names();
  for (std::string& name : folders) name = join_path(sandbox::kCgroupPath, name);
  return folders;
}

Result<sandbox::CgroupView> open_cgroup_view(const std::vector<cgroups::JobPlace>& places) {
  auto is_own = [](const cgroups::JobPlace& place) { return !place.folder.empty(); };
  auto target_of = [](const cgroups::JobPlace& place) {
    return join_path(sandbox::kCgroupPath, place.controller);
  };
  sandbox::CgroupView view;
  auto add = [&](const std::string& source, const std::string& target) -> Result<> {
    constexpr uint64_t kReadOnly =
        MOUNT_ATTR_RDONLY | MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV | MOUNT_ATTR_NOEXEC;
    view.mounts.push_back({TRY(sandbox::clone_tree(AT_FDCWD, source, kReadOnly)), target});
    return {};
  };
  auto first = std::ranges::find_if(places, is_own);
  if (first == places.end()) return view;
  // On v1, Java reads no limit at all unless the mount table also has cpu and cpuset, each with the
  // job's cgroup in it. A job without such a limit shares that cgroup with others. So those
  // hierarchies go underneath one of its own, where they are listed but cannot be reached.
  for (const cgroups::JobPlace& place : places) {
    if (!is_own(place)) TRY(add(place.mount, target_of(*first)));
  }
  for (const cgroups::JobPlace& place : places) {
    if (is_own(place)) TRY(add(place.folder, target_of(place)));
  }
  return view;
}

std::vector<std::string> targets_of(const sandbox::CgroupView& view) {
  std::vector<std::string> targets;
  targets.reserve(view.mounts.size());
  for (const auto& mount : view.mounts) targets.push_back(mount.target);
  return targets;
}

bool needs_cgroup_namespace(const std::vector<std::string>& mount_targets) {
  return mount_targets.size() == 1 && mount_targets[0] == sandbox::kCgroupPath;
}

}  // namespace brood::plan
