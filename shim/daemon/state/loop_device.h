// Mounts an ext4 volume through a loop device. Needs root in the first user namespace.
#pragma once

#include <string>

#include "shim/daemon/state/folder.h"

namespace brood::state {

// Mounts `folder`'s file `volume` on its subfolder `point`. A volume that is still mounted in some
// other namespace shares that mount's device, since two devices on one volume would corrupt it.
// The device goes away with its last mount.
Result<> mount_volume(const Folder& folder, const std::string& volume, const std::string& point);

}  // namespace brood::state
