// A new network namespace's one interface. Needs CAP_NET_ADMIN in it.
#pragma once

#include "base/result.h"

namespace brood::sandbox {

Result<> bring_up_loopback();

}  // namespace brood::sandbox
