// The mounts of a configuration whose meaning depends on the host: its cgroups, and SELinux.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

// The plan of the root, with those made definite. Each entry keeps its place in the list. Runs in
// the container's first process, once that is in its cgroup namespace.
Result<sandbox::RootPlan> fit_root_to_host(const Config& config,
                                           const cgroups::ContainerGroup& group);

}  // namespace brood::oci
