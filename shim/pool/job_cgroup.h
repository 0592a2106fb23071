// A job's cgroup, ready to be joined.
#pragma once

#include <memory>
#include <vector>

#include "cgroups/cgroups.h"

namespace brood::pool {

struct JobCgroup {
  // Slow: for the cgroup worker.
  static Result<JobCgroup> make(const std::shared_ptr<cgroups::Group>& parent,
                                const cgroups::Limits& limits);

  std::shared_ptr<cgroups::Group> parent;
  std::unique_ptr<cgroups::JobGroup> group;
  std::vector<Fd> entrances;
};

}  // namespace brood::pool
