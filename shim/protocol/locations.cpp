#include "shim/protocol/locations.h"

#include <unistd.h>

#include <cstdlib>

namespace brood::protocol {
namespace {

constexpr const char* kSystemSocket = "/run/brood/brood.sock";

std::optional<std::string> variable(const char* name) {
  const char* value = getenv(name);
  if (value == nullptr || *value == '\0') return std::nullopt;
  return value;
}

// The specification has a relative path ignored.
std::optional<std::string> folder(const char* name) {
  std::optional<std::string> path = variable(name);
  return path && path->starts_with('/') ? path : std::nullopt;
}

std::optional<std::string> users_state_folder() {
  if (geteuid() == 0) return std::nullopt;
  if (std::optional<std::string> state = folder("XDG_STATE_HOME")) return *state + "/brood";
  if (std::optional<std::string> home = folder("HOME")) return *home + "/.local/state/brood";
  return std::nullopt;
}

}  // namespace

std::optional<std::string> named_socket() { return variable("BROOD_SOCKET"); }

std::string default_socket() {
  if (geteuid() == 0) return kSystemSocket;
  if (auto runtime = folder("XDG_RUNTIME_DIR")) return *runtime + "/brood/brood.sock";
  // Not in /tmp, where another user could listen first.
  std::optional<std::string> state = users_state_folder();
  return state ? *state + "/brood.sock" : kSystemSocket;
}

std::string find_socket() {
  if (std::optional<std::string> named = named_socket()) return *named;
  std::string own = default_socket();
  return access(own.c_str(), F_OK) == 0 ? own : kSystemSocket;
}

std::string default_state_folder() {
  return variable("BROOD_STATE").value_or(users_state_folder().value_or("/var/lib/brood"));
}

}  // namespace brood::protocol
