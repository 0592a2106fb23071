// Turns mount options, as fstab writes them, into what the kernel's mount interface takes.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/result.h"

namespace brood::plan {

struct MountOptions {
  uint64_t attributes = 0;            // MOUNT_ATTR_*
  std::vector<std::string> settings;  // those for the file system itself
};

Result<MountOptions> parse_mount_options(const std::string& options);

}  // namespace brood::plan
