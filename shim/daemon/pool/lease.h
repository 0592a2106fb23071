// All that a sandbox::Tenancy depends on, for a job that runs as its tenant. A spare that has moved
// in ahead of its request can serve only a job with an equal Lease.
#pragma once

#include <optional>

#include "policy/description.h"

namespace brood::pool {

struct Lease {
  TenantName tenant;
  StorageMode storage;
  Bytes scratch;
  bool operator==(const Lease&) const = default;

  // None without a tenant, or with a user or group, whose ids may have changed by the next job.
  static std::optional<Lease> of(const std::optional<TenantName>& tenant, const Description& job) {
    if (!tenant || job.user || job.groups) return std::nullopt;
    return Lease{*tenant, *job.storage, *job.scratch};
  }
};

}  // namespace brood::pool
