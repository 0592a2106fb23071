// Gives an owned zygote its owner's storage, ids and ceilings.
#pragma once

#include "shim/daemon/jobs/tenants.h"
#include "shim/daemon/pool/owned_zygote.h"

namespace brood::jobs {

// `declared` has the config's trusted zygotes, of which one forks it. `on_start` may be empty.
std::shared_ptr<pool::OwnedZygote> make_owned_zygote(pool::Core& core, Tenants& tenants,
                                                     const Config& config,
                                                     const pool::Zygotes& declared,
                                                     ZygoteConfig zygote,
                                                     std::function<void()> on_start = nullptr);

}  // namespace brood::jobs
