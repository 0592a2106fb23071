// A new network namespace's one interface. Needs CAP_NET_ADMIN in it.
#pragma once

#include "base/result.h"

namespace brood::sandbox {

Result<> bring_up_loopback();

// For a namespace that gets no other interface. With AI_ADDRCONFIG, glibc resolves no name in a
// family whose only address is 127.0.0.1 or ::1, not even `localhost`. So each family gets a
// second.
Result<> add_loopback_addresses();

}  // namespace brood::sandbox
