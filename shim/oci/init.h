// A container's first process, from its birth until it executes the payload. It starts with the
// runtime's privilege. It does what a keeper does for a job, and then what a spare does.
#pragma once

#include "shim/oci/container.h"
#include "shim/oci/payload.h"

namespace brood::oci {

struct InitPlan {
  const Config& config;
  const Container& container;
  Payload payload;
  bool pivot = true;
  int mount_namespace = -1;  // the one to end up in, if it gets none of its own
  int start_socket = -1;     // if it is to wait for `start`
};

// Returns only if it fails.
Result<> run_init(InitPlan plan, ParentChannel& runtime);

inline bool has_runtime_hooks(const Config& config) {
  return !config.hooks[kPrestart].empty() || !config.hooks[kCreateRuntime].empty();
}

}  // namespace brood::oci
