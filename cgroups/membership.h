// Which cgroup a process is in, in each hierarchy.
#pragma once

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::cgroups {

// One line of /proc/PID/cgroup.
struct Membership {
  std::string controllers;  // "cpu,cpuacct" or "name=systemd", or "" for the unified hierarchy
  std::string path;         // from the root of the caller's cgroup namespace

  bool is_unified() const { return controllers.empty(); }
};

// `process` is a pid, or "self".
Result<std::vector<Membership>> memberships_of(const std::string& process);

}  // namespace brood::cgroups
