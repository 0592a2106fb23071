// A service's guardian: its parent, which sees to it that nothing of it outlives the daemon.
//
// A job has a keeper for that, but a service shares the host's pid namespace, and a change of uid
// or a second fork would shake off a parent-death signal. So the guardian is a subreaper: whatever
// the service starts ends up as its child. It is brood-guardian, or a fork of the service's zygote,
// and keeps only the capability to kill.
#pragma once

#include <brood/zygote.h>

#include "shim/sandbox/specialize.h"

namespace brood::zygote {

// Returns only in the service, once that is specialized, and only if it executes no program.
const brood_job* guard_service(Fd channel, sandbox::Specialization& specialization,
                               bool has_home = false);

}  // namespace brood::zygote
