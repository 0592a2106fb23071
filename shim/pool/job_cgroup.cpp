#include "shim/pool/job_cgroup.h"

#include <atomic>

namespace brood::pool {

Result<JobCgroup> JobCgroup::make(const std::shared_ptr<cgroups::Group>& parent,
                                  const cgroups::Limits& limits) {
  static std::atomic<uint64_t> serial;
  JobCgroup cgroup{.parent = parent};
  cgroup.group = TRY(parent->make_job_group(fmt::format("job-{}", ++serial), limits));
  cgroup.entrances = TRY(cgroup.group->open_entrances());
  return cgroup;
}

}  // namespace brood::pool
