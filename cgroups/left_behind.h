// What jobs lose when their cgroups are made outside the v2 cgroup that Brood was started in.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "cgroups/cgroups.h"
#include "cgroups/hierarchies.h"

namespace brood::cgroups {

class LeftBehind {
 public:
  // Read first, since systemd removes a unit that has lost its last process.
  static Result<LeftBehind> read(const Hierarchy& present);

  // The limits of every cgroup from the present one up.
  Limits all() const { return levels_.empty() ? Limits{} : levels_.back().second; }
  // Those of them that do not bind `destination`.
  Limits lost_in(const Hierarchy& destination) const;

 private:
  // For a cgroup and each one above it, the limits that are lost by leaving that one.
  std::vector<std::pair<std::string, Limits>> levels_;
};

// Whether a cgroup restricts its processes in a way that Limits cannot carry: by a limit on I/O,
// say, or by the BPF programs behind systemd's IPAddressDeny= and DevicePolicy=.
Result<bool> has_other_restrictions(const std::string& path);

}  // namespace brood::cgroups
