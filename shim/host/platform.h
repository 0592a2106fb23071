// What this host gives the daemon: privilege, ids and cgroups, and which protections it lacks.
#pragma once

#include <memory>

#include "cgroups/cgroups.h"
#include "policy/config.h"
#include "shim/host/ids.h"
#include "shim/host/protections.h"
#include "shim/sandbox/credentials.h"

namespace brood::host {

class Platform {
 public:
  // Before any thread starts. It may move the caller to another cgroup and user namespace.
  // A default limit that the host lacks is an error for root, and a warning for an ordinary user.
  static Result<Platform> settle(ProtectionSet waived);

  // The parts of settle(), in its order, for `brood doctor` to go on past one that fails.
  explicit Platform(ProtectionSet waived) : protections(waived) {}
  void claim_cgroup();
  Result<> gain_privilege();

  // Whether the host can give all that the config states. Errors start with "FILE:LINE: ".
  Result<> check_config(const Config& config) const;
  // Whether a zygote can have an owner here. Nothing can waive that.
  Result<> check_can_own() const;
  // Whether a job can be given these ids.
  Result<> check_identity(const sandbox::Identity& identity) const;
  // Whether the uid that the state folder has for a tenant is still fit for it.
  Result<> check_tenant_uid(uid_t uid) const;

  // Who a peer is, in the numbers of the config, from the uid that the daemon sees.
  Result<uid_t> peer_uid(uid_t seen) const;
  uid_t operator_uid() const { return operator_; }
  bool is_rootless() const { return rootless_; }

  Protections protections;
  std::shared_ptr<cgroups::Group> cgroup;  // leaves out the limits that the host lacks
  Ids ids;
  // An error if claim_cgroup() has taken Brood out of its caller's limits, or has met a
  // shortage. Nothing can waive either.
  Result<> kept_limits;

 private:
  Result<> read_maps();
  bool choose_ids();
  bool can_recognise(uid_t peer) const;

  uid_t operator_ = geteuid();
  bool rootless_ = false;  // in a user namespace that the daemon made
  uid_t unmapped_ = 0;
  IdMap uids_;
  IdMap gids_;
};

}  // namespace brood::host
