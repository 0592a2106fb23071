// libcgroup behind a lock. It makes the long-lived groups on v1. A `path` starts at the mount
// point.
//
// It is not used on v2, where it writes to cgroup.subtree_control in every ancestor of a new group.
// Those cgroups are not Brood's, and an ordinary user may not write to them. Nor does it
// remove groups, since it reports success for one that is busy, or write limits, since it hides the
// errno that says why one was refused.
#pragma once

#include <optional>
#include <string>

namespace brood::cgroups::libcgroup {

// The first mount of its hierarchy. There is none if any cgroup2 mount is covered by another.
std::optional<std::string> mount_point(const char* controller);

// Tells only whether it succeeded: libcgroup turns most errnos into words that name the wrong
// cause. To learn it, make the call directly.
bool create(const char* controller, const std::string& path);

}  // namespace brood::cgroups::libcgroup
