// The daemon, from start-up to shutdown. Runs as root or in a user namespace, and loads no user
// code.
#pragma once

#include <string>

#include "base/fd.h"
#include "policy/config.h"
#include "shim/plan/resolver.h"
#include "shim/platform/protections.h"
#include "shim/telemetry/telemetry.h"

namespace brood::daemon {

struct Settings {
  Config config;
  std::string state_folder;
  std::string socket_path;
  Duration drain_time = std::chrono::seconds(10);
  telemetry::Settings telemetry;
  platform::ProtectionSet waived;  // by --allow-unenforced
  // For `brood run` without a daemon: the one connection, in place of a socket file.
  Fd only_client;
};

// Looks up and compiles all that the config names. Errors start with "FILE:LINE: ".
Result<plan::Resolver> resolve_config(const Config& config);

// Returns after SIGTERM or SIGINT, or when the only client has gone.
Result<> serve(Settings settings);

}  // namespace brood::daemon
