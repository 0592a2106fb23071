// Who may ask for what. Decides on descriptions alone, whichever front end they came from.
#pragma once

#include <sys/types.h>

#include <optional>
#include <vector>

#include "policy/config.h"

namespace brood {

// Whoever is at the other end of a connection, by the socket's credentials.
struct Peer {
  uid_t uid = 0;
  bool is_operator = false;             // the daemon's owner, who may do anything
  std::vector<TenantName> tenants;      // those whose `peers` name it
  std::vector<TenantPattern> patterns;  // likewise

  bool may_connect() const { return is_operator || !tenants.empty() || !patterns.empty(); }
  bool has_pattern_for(const TenantName& tenant) const;
  bool may_act_as(const std::optional<TenantName>& tenant) const;
};

Peer identify_peer(const Config& config, uid_t uid, uid_t owner);

// The tenant that a request runs as. A peer that has just one, and no pattern, need not name it.
Result<std::optional<TenantName>> choose_tenant(const Peer& peer,
                                                const std::optional<TenantName>& asked);

// What a job gets, and the most that a peer may ask for: the defaults, then its zygote's options,
// then its tenant's. Where both sections set a limit, the narrower one holds.
Description allowance(const ZygoteConfig& zygote, const TenantConfig* tenant);

// The full description of a job, or a refusal that names the option and its ceiling.
Result<Description> authorize(const Peer& peer, const ZygoteConfig& zygote,
                              const TenantConfig* tenant, const Description& asked);

}  // namespace brood
