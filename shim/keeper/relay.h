// Copies a job's output to the client's descriptors, and counts it. Runs in the keeper, without
// capabilities: there a reader that stalls holds up nothing but its own job.
#pragma once

#include "shim/keeper/keeper.h"

namespace brood::keeper {

// Returns after it has sent Drained.
Result<> relay(const DaemonChannel& daemon, message::Relay& order);

}  // namespace brood::keeper
