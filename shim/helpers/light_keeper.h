// A light keeper: a keeper with no address space of its own. Copying one and tearing it down again
// is most of what a forked keeper costs.
//
// It is cloned into the builder's memory, as by vfork, and runs a keeper's usual steps there while
// the builder stands still. Then it waits in a few instructions that touch no memory at all, and
// the builder goes on.
//
// Whoever could trace such a keeper could write to the builder. Only a job with the keeper's uid or
// a capability could come near to that, so it gets a forked keeper.
#pragma once

#include "shim/sandbox/messages.h"

namespace brood::helpers {

// Runs in the builder, which reports to the daemon in the keeper's place.
void start_light_keeper(message::NewLightKeeper order);

}  // namespace brood::helpers
