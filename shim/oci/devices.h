// A container's device nodes, and the rules that let it use them.
#pragma once

#include "shim/oci/child.h"
#include "shim/oci/config.h"

namespace brood::oci {

// Those of the configuration, followed by what every container may do.
std::vector<cgroups::DeviceRule> device_rules(const Config& config);

// Makes the nodes and the symlinks of /dev. Runs in the container's first process, with a umask
// of 0, while the host's /dev is still in reach.
Result<> populate_dev(int root, const Config& config, const RuntimeChannel& runtime);

}  // namespace brood::oci
