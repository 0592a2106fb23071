// How an ordinary user's daemon gets its privilege: in a user namespace of its own.
//
// The user keeps their uid there, and their subordinate ids fill the numbers around it. So no job
// sees itself as uid 0, even where the user's uid is the only one. Since the daemon is not uid 0
// either, its capabilities are ambient, and so reach the helpers that it starts.
#pragma once

#include <optional>
#include <string>

#include "base/result.h"

namespace brood::host {

struct UserNamespace {
  // Why the user's own uid is the only one, and the remedy.
  std::optional<std::string> without_subordinates;
};

// For a process that has one thread. A refusal names the setting behind it, and the remedy.
Result<UserNamespace> enter_user_namespace();

}  // namespace brood::host
