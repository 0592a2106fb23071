// A job's cgroup. Thousands are made each second, so this is raw calls beneath open directories.
#pragma once

#include "cgroups/branch.h"

namespace brood::cgroups {

Result<std::unique_ptr<JobGroup>> make_job_group_in(Branch& parent, const std::string& name,
                                                    const Limits& limits);

}  // namespace brood::cgroups
