// Decides which mounts show a job its own cgroups, and nothing of any other.
#pragma once

#include <vector>

#include "cgroups/cgroups.h"
#include "shim/sandbox/cgroup_view.h"

namespace brood::plan {

// The folders that every root has for them.
std::vector<std::string> cgroup_mount_points();

// Clones the mounts, from the daemon's own namespace.
Result<sandbox::CgroupView> open_cgroup_view(const std::vector<cgroups::JobPlace>& places);

std::vector<std::string> targets_of(const sandbox::CgroupView& view);

// On cgroup v2, a runtime may add its path in /proc/self/cgroup to /sys/fs/cgroup without a look at
// the mount table. That holds only in a cgroup namespace, which Docker too makes on v2 alone.
bool needs_cgroup_namespace(const std::vector<std::string>& mount_targets);

}  // namespace brood::plan
