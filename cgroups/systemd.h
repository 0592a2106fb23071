// Asks systemd for things over sd-bus: root asks the system's manager, anyone else their own.
// libsystemd brings several more libraries with it, so it is loaded at the first call.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "base/result.h"

namespace brood::cgroups::systemd {

// Whether systemd is this machine's init. Does not load the library.
bool is_running();

struct Scope {
  std::string name;  // ends in ".scope"
  std::string description;
  std::string slice;  // or empty for the manager's default
  pid_t process = 0;  // as systemd's pid namespace numbers it; 0 is the caller in any namespace
  bool delegate = true;
  std::vector<std::pair<std::string, uint64_t>> numbers;  // properties such as MemoryMax
};

// Returns once the process is in the new scope. systemd removes a scope when it is empty.
Result<> start_scope(const Scope& scope);

// Returns once the unit has stopped, or if there is none of that name.
Result<> stop_unit(const std::string& unit);

// Whether a service or scope has Delegate= set.
Result<bool> is_delegated(const std::string& unit);

}  // namespace brood::cgroups::systemd
