#include "shim/daemon/pool/job_cgroup.h"

#include <atomic>

#include "shim/daemon/plan/cgroup_view.h"

namespace brood::pool {

Result<JobCgroup> JobCgroup::make(const std::shared_ptr<cgroups::Group>& parent,
                                  const cgroups::Limits& limits) {
  static std::atomic<uint64_t> serial;
  JobCgroup cgroup{.parent = parent};
  cgroup.group = TRY(parent->make_job_group(fmt::format("job-{}", ++serial), limits));
  cgroup.entrances = TRY(cgroup.group->open_entrances());
  return cgroup;
}

Result<JobCgroup> JobCgroup::make_with_view(const std::shared_ptr<cgroups::Group>& parent,
                                            const cgroups::Limits& limits) {
  JobCgroup cgroup = TRY(make(parent, limits));
  cgroup.view = TRY(cgroup.take_view());
  return cgroup;
}

Result<sandbox::CgroupView> JobCgroup::take_view() {
  if (view) return *std::exchange(view, std::nullopt);
  return context(plan::open_cgroup_view(group->places()), "show cgroups");
}

}  // namespace brood::pool
