// libcgroup behind a lock, for the long-lived groups on v1. A `path` starts at the mount point.
//
// It is not used on v2, where it writes to cgroup.subtree_control in every ancestor of a new group.
// Those cgroups are not Brood's, and an ordinary user may not write to them.
#pragma once

#include <optional>
#include <string>

#include "base/result.h"

namespace brood::cgroups::libcgroup {

std::optional<std::string> mount_point(const char* controller);

Result<> create(const char* controller, const std::string& path);
Result<> set(const char* controller, const std::string& path, const std::string& file,
             const std::string& value);
// Fails if the group holds anything. By default libcgroup would move survivors out of their limits.
Result<> remove_empty(const char* controller, const std::string& path);

}  // namespace brood::cgroups::libcgroup
