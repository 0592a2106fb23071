// AppArmor and SELinux. These read the host's /proc and /sys, never the container's.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

Result<bool> selinux_is_on();

// Has the caller, and any child that it forks, take the process's label at its next exec.
Result<> label_next_exec(const Process& process);

}  // namespace brood::oci
