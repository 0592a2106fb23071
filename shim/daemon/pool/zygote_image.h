// A zygote whose section has a `rootfs` runs inside that image. See docs/images.md.
#pragma once

#include "shim/daemon/pool/zygote_command.h"

namespace brood::pool {

// False for the kind exec: its zygote has nothing to load, and so stays clear of the image.
bool runs_in_image(const ZygoteConfig& config);

// Moves a command into the image: looks its program up there, and plans its root.
Result<> move_into_image(const ZygoteConfig& config, ZygoteCommand& command);

}  // namespace brood::pool
