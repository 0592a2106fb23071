// The bundle on which OCI runtimes are compared.
#pragma once

#include <string>

#include "base/result.h"

namespace brood::bench {

// Fills the existing `folder` with a bundle that runs busybox's `true`, with limits on memory and
// tasks and the containers project's seccomp allow-list. crun, runc and brood-oci all take it.
Result<> write_oci_bundle(const std::string& folder);

}  // namespace brood::bench
