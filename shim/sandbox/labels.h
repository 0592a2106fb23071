// AppArmor profiles and SELinux contexts.
#pragma once

#include <string>

#include "base/result.h"

namespace brood::sandbox {

// Moves to a profile or context at once, since no exec may follow. Needs only /proc.
Result<> enter_security_label(const std::string& label);

// These read the host's /proc and /sys, so they come before a container's own are in their place.
Result<bool> selinux_is_on();
// The caller, and any child that it forks, takes the label at its next exec.
Result<> set_exec_profile(const std::string& profile);
Result<> set_exec_context(const std::string& label);

}  // namespace brood::sandbox
