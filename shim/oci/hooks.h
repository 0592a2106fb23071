// The programs that a configuration has run at points in a container's life. Each gets the
// container's state as its input, and has the namespaces and the privilege of the caller.
#pragma once

#include "shim/oci/container.h"

namespace brood::oci {

// Stops at the first hook that fails. `pid` is the container's, as the hooks would see it.
Result<> run_hooks(const Config& config, Stage stage, const Container& container, Status status,
                   pid_t pid);

// From version 1.3 of the specification, one that fails is an error. Before, it was a warning.
Result<> run_poststart_hooks(const Config& config, const Container& container);

// Runs them all, whatever fails.
void run_hooks_and_warn(const Config& config, Stage stage, const Container& container,
                        Status status);

}  // namespace brood::oci
