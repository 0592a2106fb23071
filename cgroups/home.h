// The cgroups that Brood makes its own beneath, and what they let it do.
#pragma once

#include <memory>
#include <vector>

#include "base/fd.h"
#include "cgroups/cpu_list.h"
#include "cgroups/hierarchies.h"

namespace brood::cgroups {

struct Home {
  Layout layout;
  // Learnt from the daemon's group, before any other is made.
  bool counts_swap = false;
  bool counts_tcp = false;  // apart from other memory, as v1 does

  Result<Fd> open(size_t hierarchy) const;
  // The CPUs that the caller may use.
  Result<CpuSet> cpus() const;
};

Result<std::unique_ptr<Home>> find_home();

}  // namespace brood::cgroups
