// What the daemon and a service manager such as systemd tell each other. Both protocols are a few
// lines, which is less than it costs every daemon to load libsystemd.
#pragma once

#include <string>
#include <string_view>

#include "base/fd.h"

namespace brood::daemon {

// The listening socket that the manager passed for `path`, or none if it passed no socket at all.
Result<Fd> activated_socket(const std::string& path);

// Sends a line such as "READY=1" if a manager asked for them. A failure is only logged.
void notify_manager(std::string_view state);

}  // namespace brood::daemon
