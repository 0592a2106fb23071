// The daemon, from start-up to shutdown. Runs as root or in a user namespace, and loads no user
// code.
#pragma once

#include <string>

#include "base/fd.h"
#include "policy/properties.h"
#include "policy/values.h"
#include "shim/daemon/telemetry/telemetry.h"
#include "shim/host/protections.h"

namespace brood::daemon {

struct Settings {
  std::string config_path;  // empty for none
  Properties properties;
  std::string state_folder;
  std::string socket_path;
  Duration drain_time = std::chrono::seconds(10);
  telemetry::Settings telemetry;
  host::ProtectionSet waived;  // by --allow-unenforced
  // For `brood run` without a daemon: the one connection, in place of a socket file.
  Fd only_client;
};

// Returns after SIGTERM or SIGINT, or when the only client has gone.
Result<> serve(Settings settings);

}  // namespace brood::daemon
