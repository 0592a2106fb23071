// Reaps jobs, for whoever reports their ends to the daemon.
#pragma once

#include <functional>

#include "shim/sandbox/messages.h"

namespace brood::sandbox {

// A descriptor that is readable once a child has exited. Wait statuses are kept from here on, even
// if the caller ignored SIGCHLD.
Result<Fd> watch_children();

// For when that descriptor is readable. It does not wait.
Result<> reap_children(int watch, const std::function<Result<>(const message::Exited&)>& report);

}  // namespace brood::sandbox
