// The uids that Brood gives out. Each is also its holder's gid. For the daemon's loop only.
#pragma once

#include <sys/types.h>

#include <deque>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "base/fd.h"
#include "shim/sandbox/id_map.h"

namespace brood::host {

struct IdRange {
  uid_t first = 0;
  uid_t count = 0;

  uint64_t end() const { return uint64_t{first} + count; }
  bool holds(uid_t id) const { return id >= first && id < end(); }
};

using sandbox::IdMap;

// The numbers that are both a uid and a gid, less `own`.
std::vector<IdRange> free_ids(const IdMap& uids, const IdMap& gids, uid_t own);

// The uid of a job without a tenant. No other job has it while a copy of this lives.
using GuestUid = std::shared_ptr<const uid_t>;

class Ids {
 public:
  // Empty if `free` has too few. Daemons that have the same ids must give the same `owner`.
  static std::optional<Ids> among(std::span<const IdRange> free, uid_t owner);
  // Everything runs as `uid`.
  static Ids only(uid_t uid);

  uid_t gateway = 0;
  uid_t zygote = 0;
  IdRange tenants;  // empty where they all have the daemon's uid

  bool are_distinct() const { return guests_.count > 0; }
  Result<GuestUid> lend(pid_t spare);
  // Whether a zygote, a gateway or a guest may be given `uid`.
  bool lends(uid_t uid) const { return uid == gateway || uid == zygote || guests_.holds(uid); }

 private:
  struct Stock {
    uid_t owner = 0;
    std::deque<uid_t> idle;
    std::vector<Fd> claims;
  };
  Result<> claim_block();

  IdRange guests_;
  std::shared_ptr<Stock> stock_;  // where the range is too small to have a uid for every pid
};

}  // namespace brood::host
