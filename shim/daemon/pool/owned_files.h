// Which of the host's files an owned zygote sees, beyond those that any job does. A trusted zygote
// tells the daemon what it has loaded. An owned one is not asked, so this goes by its section
// alone.
#pragma once

#include "shim/daemon/pool/zygote_command.h"

namespace brood::pool {

// Whether this entry of a section is a file of the owner's, and not of the host's.
bool is_owners_file(const ZygoteConfig& config, const std::string& entry);

// Settles `command.host_files`.
Result<> choose_host_files(const ZygoteConfig& config, ZygoteCommand& command);

}  // namespace brood::pool
