// Asks systemd for things over sd-bus: root asks the system's manager, anyone else their own.
// libsystemd brings several more libraries with it, so it is loaded at the first call.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>
#include <variant>
#include <vector>

#include "base/result.h"

namespace brood::cgroups::systemd {

// Whether systemd is this machine's init. Does not load the library.
bool is_running();

struct Property {
  std::string name;
  std::variant<bool, int32_t, uint32_t, int64_t, uint64_t, std::string, std::vector<std::string>,
               std::vector<uint8_t>>
      value;

  bool operator==(const Property&) const = default;
};

struct Scope {
  std::string name;  // ends in ".scope"
  std::string description;
  std::string slice;  // or empty for the manager's default
  pid_t process = 0;  // as systemd's pid namespace numbers it; 0 is the caller in any namespace
  bool delegate = true;
  std::vector<Property> properties;  // such as MemoryMax. The last of a name wins
};

// Returns once the process is in the new scope. systemd removes a scope when it is empty.
Result<> start_scope(const Scope& scope);

// Returns once the unit has stopped, or if there is none of that name.
Result<> stop_unit(const std::string& unit);

// They last until the unit ends. Fails with ENOENT if it has.
Result<> set_properties(const std::string& unit, const std::vector<Property>& properties);

// Moves a process to `subgroup`, such as "/", of a delegated unit. An ordinary user's session is
// outside what they may move processes in, but their manager can ask the system's.
Result<> attach_to_unit(const std::string& unit, const std::string& subgroup, pid_t process);

// Whether a service or scope has Delegate= set.
Result<bool> is_delegated(const std::string& unit);
// Whether its OOMPolicy= ends it when one of its processes is killed for memory.
Result<bool> stops_on_oom(const std::string& unit);

}  // namespace brood::cgroups::systemd
