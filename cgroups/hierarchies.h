// Which hierarchies the host has, and where the calling process is in each.
#pragma once

#include <array>
#include <bitset>
#include <string>
#include <vector>

#include "base/result.h"

namespace brood::cgroups {

// kCpuacct stands for the count of CPU time, which on v2 every cgroup has.
enum Controller : size_t { kMemory, kPids, kCpuacct, kCpu, kCpuset };
inline constexpr std::array kControllers = {kMemory, kPids, kCpuacct, kCpu, kCpuset};
inline constexpr std::array kControllerNames = {"memory", "pids", "cpuacct", "cpu", "cpuset"};
using Controllers = std::bitset<kControllers.size()>;

struct Hierarchy {
  Controllers controllers;
  std::string mount;
  std::string home;  // the caller's cgroup, from the mount point: "" or "/a/b"

  std::string home_path() const { return mount + home; }
  const char* first_controller() const;
};

struct Layout {
  bool unified = false;  // v2, which has exactly one hierarchy
  std::vector<Hierarchy> hierarchies;

  Controllers controllers() const;
  // The index of a controller's hierarchy, or an error that names the controller and the remedy.
  Result<size_t> find(Controller controller) const;
};

// A hybrid host counts as v1, unless it has left both memory and pids to v2. On v2 the controllers
// depend on where Brood settles, so they are left for available_controllers() to tell.
Result<Layout> find_layout();

// The controllers that a v2 cgroup's parent has enabled for it.
Result<Controllers> available_controllers(const std::string& path);

}  // namespace brood::cgroups
