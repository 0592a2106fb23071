// Reads a config and holds it against this host, without running any of it. May be slow.
#pragma once

#include "policy/config.h"
#include "shim/daemon/init/host_files.h"
#include "shim/daemon/plan/resolver.h"

namespace brood::daemon {

// A config, with all that it names looked up and compiled.
struct CheckedConfig {
  Config config;
  std::shared_ptr<plan::Resolver> resolver;
  std::map<std::string, init::Owner> socket_owners;  // by the sockets' names
};

// An empty `path` gives the default config. Errors start with "FILE:LINE: ".
Result<CheckedConfig> load_config(const std::string& path, const Properties& properties);

}  // namespace brood::daemon
