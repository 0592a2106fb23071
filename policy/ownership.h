// What an owned zygote and its jobs may have, and the zygote that a tenant adds by a request.
#pragma once

#include "policy/config.h"

namespace brood {

// Refuses the options that take privilege over the host, which such a job's process never has.
Result<> check_owned_job(const Description& job);

// Whether a zygote's section, linked to its parent's, makes sense with the owner that it has or
// lacks.
Result<> check_ownership(const Config& config, const ZygoteConfig& zygote);

// Whether `tenant` may use this zygote, as far as owners go.
Result<> check_owner(const ZygoteConfig& zygote, const std::optional<TenantName>& tenant);

// `preloads` are module names, and paths as the owner's jobs see them.
Result<ZygoteConfig> added_zygote(const Config& config, const TenantName& owner,
                                  const std::string& name, const std::string& parent,
                                  const std::vector<std::string>& preloads);

}  // namespace brood
