// Mounts an ext4 image through a loop device. Needs root in the first user namespace.
#pragma once

#include <string>

#include "shim/state/folder.h"

namespace brood::state {

// Mounts `folder`'s file `image` on its subfolder `point`. An image that is still mounted in some
// other namespace shares that mount's device, since two devices on one image would corrupt it.
// The device goes away with its last mount.
Result<> mount_image(const Folder& folder, const std::string& image, const std::string& point);

}  // namespace brood::state
