#include "shim/protocol/locations.h"

#include <cstdlib>

namespace brood::protocol {
namespace {

std::optional<std::string> variable(const char* name) {
  const char* value = getenv(name);
  if (value == nullptr || *value == '\0') return std::nullopt;
  return value;
}

}  // namespace

std::optional<std::string> named_socket() { return variable("BROOD_SOCKET"); }
std::string default_socket() { return "/run/brood/brood.sock"; }
std::string default_state_folder() { return variable("BROOD_STATE").value_or("/var/lib/brood"); }

}  // namespace brood::protocol
