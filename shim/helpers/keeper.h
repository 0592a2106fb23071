// The keeper: PID 1 of one sandbox. It builds the sandbox with full privilege, gives up every
// capability, and waits. When it exits, the kernel kills whatever is left inside.
#pragma once

#include <sched.h>

#include <csignal>

#include "shim/sandbox/messages.h"

namespace brood::helpers {

using DaemonChannel = Channel<message::ToKeeper, message::FromKeeper>;

// As the daemon's own child, a keeper dies with the daemon, and outlives the builder.
constexpr int kCloneFlags = CLONE_NEWPID | CLONE_PARENT | SIGCHLD;

// The steps of every keeper, in this order.
Result<> become_keeper();
Result<> build_sandbox(const message::BuildSandbox& order);

// The parts of build_sandbox().
Result<> make_namespaces(const message::BuildSandbox& order);  // all but pid and mount
Result<> make_root(const message::BuildSandbox& order);
Result<> give_up_privilege();

// For a gateway or a relay: takes these ids, and gives up every capability.
Result<> become_user(const sandbox::Identity& identity);

// The whole life of a forked one, which takes its order from the channel.
[[noreturn]] void run(const DaemonChannel& daemon);

}  // namespace brood::helpers
