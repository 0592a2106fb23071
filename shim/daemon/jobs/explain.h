// What a job would get, worked out by the code that would give it, without running anything.
#pragma once

#include "shim/daemon/jobs/provision.h"
#include "shim/protocol/reply.h"

namespace brood::jobs {

[[nodiscard]] events::Subscription explain(pool::Core& core, Tenants& tenants, const Order& order,
                                           std::function<void(Result<protocol::Explanation>)> done);

}  // namespace brood::jobs
