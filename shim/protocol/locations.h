// Where the daemon's socket and state folder are, unless a flag says otherwise.
#pragma once

#include <optional>
#include <string>

namespace brood::protocol {

// BROOD_SOCKET, if it is set and not empty.
std::optional<std::string> named_socket();
std::string default_socket();
// BROOD_STATE, or the default.
std::string default_state_folder();

}  // namespace brood::protocol
