// One request to a running daemon, and its reply.
#pragma once

#include <optional>
#include <string>

#include "base/json.h"
#include "shim/protocol/request.h"

namespace brood::cli {

// An `error` reply is an error.
Result<Json> ask(const std::optional<std::string>& socket, const protocol::Operation& operation);

}  // namespace brood::cli
