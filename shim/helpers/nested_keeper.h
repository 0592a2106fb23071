// The keepers that an owned zygote needs: that of each job's sandbox, and one for its user
// namespace.
//
// Such a zygote has no privilege over the host, so it can join only namespaces that belong to its
// own user namespace, and fork only into a pid namespace beneath its own. Three processes, each a
// clone of the one before, make such a sandbox:
//
//   1. in the host's pid namespace: steps into the zygote's, and exits
//   2. there: builds the job's root with the host's privilege, mounts its storage and cgroups, then
//      enters the zygote's user namespace, makes the other namespaces, and exits
//   3. PID 1 of the job: mounts /proc, gives up every capability, and is the keeper
//
// The root could be built inside the user namespace, by one process. But this way the kernel locks
// each mount as the namespace is copied, and no file system but /proc is that namespace's own. So
// even without its filter, the zygote could not unmount anything or make it writable.
//
// All three have the daemon's uid, so the zygote can neither signal nor trace them.
#pragma once

#include "shim/helpers/keeper.h"

namespace brood::helpers {

// Returns in each of the three, when it is done.
Result<> keep_nested(const DaemonChannel& daemon, message::BuildNestedSandbox& order);

Result<> hold_user_namespace(const DaemonChannel& daemon, const message::BuildUserNamespace& order);

}  // namespace brood::helpers
