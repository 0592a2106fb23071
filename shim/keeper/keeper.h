// The keeper: PID 1 of one sandbox. It builds the sandbox with full privilege, gives up every
// capability, and waits. When it exits, the kernel kills whatever is left inside.
#pragma once

#include "shim/sandbox/messages.h"

namespace brood::keeper {

using DaemonChannel = Channel<message::ToKeeper, message::FromKeeper>;

[[noreturn]] void run(const DaemonChannel& daemon);

}  // namespace brood::keeper
