// The program that is a zygote of each kind, and what it is told as it starts.
#pragma once

#include "policy/config.h"
#include "shim/sandbox/messages.h"

namespace brood::pool {

struct ZygoteCommand {
  message::Exec exec;  // less the identity and the hidden folder
  message::Welcome welcome;
  std::vector<std::string> host_files;  // those that a zygote in an image, and its jobs, are shown
};

Result<ZygoteCommand> zygote_command(const ZygoteConfig& config);

}  // namespace brood::pool
