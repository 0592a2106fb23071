// Keeps what installed_data.h gathers until the packages change, since that takes many times as
// long as a one-shot job. The cache is /run/brood-cache, or the user's own for a rootless daemon.
#pragma once

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::plan {

struct InstalledData {
  std::string stock_settings;        // a host folder that stands for /etc
  std::vector<std::string> folders;  // under /var
  std::string lack;                  // why there is neither: the host has no dpkg, or no cache
};

// What it returns stays on disk while this process lives. For any thread that may wait.
Result<InstalledData> find_installed_data();

}  // namespace brood::plan
