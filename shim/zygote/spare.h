// A spare's life: prepare, park, take one request, specialize. Runs in a fork of the zygote.
#pragma once

#include <brood/zygote.h>

#include "shim/sandbox/messages.h"
#include "shim/sandbox/specialize.h"

namespace brood::zygote {

using SpareChannel = Channel<message::ToSpare, message::FromSpare>;

// Returns only as a confined job. On any failure it tells the daemon, and exits.
const brood_job* become_job(Fd channel, sandbox::Specialization& specialization);

// With `has_postscript`, that job keeps its channel, and a way through its filter to use it, until
// this call, which must come before any code of the job's own. `cold_reason` may be null.
void finish_hand_over(sandbox::Specialization& job, const char* cold_reason);

}  // namespace brood::zygote
