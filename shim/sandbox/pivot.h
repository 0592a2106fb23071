// The ways to make a mount the caller's root and working directory.
#pragma once

#include "base/result.h"

namespace brood::sandbox {

// Makes the attached mount `root` the root of this namespace, and lets go of every other mount.
Result<> pivot_into(int root);

// Moves it on top of the namespace's root. The host's mounts stay, out of reach beneath it.
Result<> move_to_top(int root);

// Changes nothing for any other process.
Result<> change_root(int root);

}  // namespace brood::sandbox
