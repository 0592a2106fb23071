// The ext4 file system that enforces a quota. It is made too large, and root's ballast then takes
// up all but the quota. Runs with the daemon's privilege.
#pragma once

#include <cstdint>

#include "policy/values.h"
#include "shim/daemon/state/folder.h"
#include "shim/daemon/state/tree.h"

namespace brood::state {

// Makes a sparse file system in the empty file `volume`.
Result<> format_volume(int volume, const Quota& quota);

// Ballast comes in two steps, with old files copied in between, so that the copy has room to work.
// The first takes up the spare inodes, and returns the number of spare blocks for the second,
// which fails with ENOSPC if the files have used any of them.
Result<uint64_t> add_inode_ballast(const Folder& root, const Quota& quota);
Result<> add_block_ballast(const Folder& root, uint64_t spare_blocks);

Result<Usage> volume_usage(const Folder& root, const Quota& quota);

}  // namespace brood::state
