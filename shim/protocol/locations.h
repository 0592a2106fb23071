// Where the daemon's socket and state folder are, unless a flag says otherwise. An ordinary user's
// follow the XDG Base Directory Specification.
#pragma once

#include <optional>
#include <string>

namespace brood::protocol {

// Holds the value of --allow-unenforced, which so reaches the private daemon of `brood run`.
constexpr const char* kUnenforcedVariable = "BROOD_ALLOW_UNENFORCED";
constexpr const char* kUnenforcedHelp =
    "protections to go without if the host lacks them (BROOD_ALLOW_UNENFORCED)";

// BROOD_SOCKET, if it is set and not empty.
std::optional<std::string> named_socket();
// Where this user's daemon listens.
std::string default_socket();
// For a client: the named socket, or that of this user's daemon if it exists, or the system's.
std::string find_socket();
// BROOD_STATE, or the default.
std::string default_state_folder();

}  // namespace brood::protocol
