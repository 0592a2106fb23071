// The codes of errors that callers of the state folder tell apart. No call on a file gives them.
#pragma once

#include <cerrno>

namespace brood::state {

constexpr int kDoesNotFit = EDOM;  // a tenant's files exceed its new quota
constexpr int kNotMade = ENOMSG;   // there is no such tenant, and none was to be made

}  // namespace brood::state
