// Gives a service the namespaces and mounts that its options ask for, and no others. Runs in the
// service's process, with full privilege, before it is specialized.
#pragma once

#include "shim/sandbox/guardian_messages.h"

namespace brood::zygote {

Result<> enter_surroundings(const message::Surroundings& plan);

}  // namespace brood::zygote
