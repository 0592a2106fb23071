// The entries of a root that mount a new file system, or change one that is there.
#pragma once

#include "shim/sandbox/deputy.h"

namespace brood::sandbox {

// Returns the new mount. One that has to be filled first is still writable.
Result<Fd> add_filesystem(int root, const RootEntry& entry, const Deputy& deputy);
bool is_filled_first(const RootEntry& entry);

// Returns the mount that it changed.
Result<Fd> remount(int root, const RootEntry& entry);

// Copies what the folder `from` holds into the folder `to`, and follows no symlink.
Result<> copy_up(int from, int to);

}  // namespace brood::sandbox
