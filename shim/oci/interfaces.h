// linux.netDevices: network interfaces that move from the runtime's namespace to the container's.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

// In the runtime. Each ends up in the network namespace of `process`, up, and with its permanent
// global addresses. When that namespace ends, the kernel gives back those that are physical.
Result<> move_interfaces(const Config& config, pid_t process);

}  // namespace brood::oci
