// `brood run --explain`: the daemon's `explained` reply, for people.
#pragma once

#include <string>

#include "base/json.h"

namespace brood::cli {

std::string describe_explanation(const Json& reply);

}  // namespace brood::cli
