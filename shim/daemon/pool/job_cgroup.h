// A job's cgroup, ready to be joined.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "cgroups/cgroups.h"
#include "shim/sandbox/cgroup_view.h"

namespace brood::pool {

struct JobCgroup {
  // Slow: for the cgroup worker.
  static Result<JobCgroup> make(const std::shared_ptr<cgroups::Group>& parent,
                                const cgroups::Limits& limits);
  // The same, with its view opened ahead.
  static Result<JobCgroup> make_with_view(const std::shared_ptr<cgroups::Group>& parent,
                                          const cgroups::Limits& limits);

  Result<sandbox::CgroupView> take_view();

  std::shared_ptr<cgroups::Group> parent;
  std::unique_ptr<cgroups::JobGroup> group;
  std::vector<Fd> entrances;
  std::optional<sandbox::CgroupView> view;
};

}  // namespace brood::pool
