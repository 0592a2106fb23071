// What Brood cannot do without, and the advice for a host that lacks it. The daemon asks as it
// starts, and `brood doctor` asks the same.
#pragma once

#include <sys/types.h>

#include <string>

#include "base/result.h"

namespace brood::host {

// Whether the kernel has the newest calls that Brood makes.
Result<> check_system_calls();
// Only for `brood doctor`: a vendor's older kernel may have all that is needed.
Result<> check_kernel_version();
std::string kernel_release();

// Whether a job can get a /proc of its own. The caller has privilege, and one thread.
Result<> check_proc();

// What most likely keeps this process from using a user namespace, and the remedy.
std::string user_namespace_advice();

// The uid that the kernel shows in place of any that a user namespace does not have.
uid_t unmapped_uid();

}  // namespace brood::host
