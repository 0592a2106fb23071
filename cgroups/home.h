// The cgroups that Brood makes its own beneath, and what they let it do.
#pragma once

#include <memory>

#include "base/fd.h"
#include "cgroups/anchor.h"
#include "cgroups/cgroups.h"
#include "cgroups/cpu_list.h"
#include "cgroups/hierarchies.h"
#include "cgroups/leaf.h"

namespace brood::cgroups {

struct Home {
  Layout layout;
  std::unique_ptr<Anchor> anchor;
  std::unique_ptr<Leaf> leaf;
  // The limits of the caller's cgroups that this home is outside of. They go on the daemon's group.
  Limits left_behind;
  // Learnt from the daemon's group, before any other is made.
  bool counts_swap = false;
  bool counts_tcp = false;  // apart from other memory, as v1 does

  Result<Fd> open(size_t hierarchy) const;
  // The CPUs that the caller may use.
  Result<CpuSet> cpus() const;
};

// On v2 this may move the caller: to a leaf of its cgroup, or to a new scope.
Result<std::unique_ptr<Home>> find_home();

// Turns the failure of a step into kEscapedLimits, if there are limits that depend on it.
Result<> insist_on(const Limits& left_behind, Result<> step);

}  // namespace brood::cgroups
