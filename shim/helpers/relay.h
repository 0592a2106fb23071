// The relay: copies one job's output to the client's descriptors, and counts it; relay_input.h has
// what it does for stdin. It is cloned like a keeper, but stays outside the sandbox, with the job's
// uid and no capability. In a process of its own, a reader that stalls holds up nothing but its own
// job.
#pragma once

#include "shim/helpers/keeper.h"

namespace brood::helpers {

// Sends Drained, and ends when the daemon closes the channel.
Result<> relay(const DaemonChannel& daemon, message::Relay& order);

}  // namespace brood::helpers
