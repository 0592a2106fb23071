// Network interfaces that move from the caller's namespace to a sandbox's.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::sandbox {

struct Interface {
  std::string name_outside;
  std::string name_inside;
};

// Each ends up in the network namespace of `process`, up, and with its permanent global addresses.
// When that namespace ends, the kernel gives back those that are physical.
Result<> move_interfaces(const std::vector<Interface>& interfaces, pid_t process);

}  // namespace brood::sandbox
