// A container's systemd scope, for --systemd-cgroup.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

// The start of the name of an annotation that sets a property of the scope.
constexpr std::string_view kPropertyAnnotation = "org.systemd.property.";
// Names a cgroup inside the scope for the container, as with crun.
constexpr const char* kSubgroupAnnotation = "run.oci.systemd.subgroup";

// Returns the name of the new scope, once `process` is in it.
Result<std::string> start_scope(const Config& config, const std::string& id, pid_t process);

// The container's cgroup, as a path from the mount point, when `process` is in the scope `unit`.
Result<std::string> cgroup_in_scope(const Config& config, const std::string& unit, pid_t process);

}  // namespace brood::oci
