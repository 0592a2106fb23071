// `brood check`: everything that can be known about a config without running any of it.
#pragma once

#include "policy/config.h"

namespace brood::daemon {

// The files that it names must exist. Errors start with "FILE:LINE: ".
Result<> check_files(const Config& config);

}  // namespace brood::daemon
