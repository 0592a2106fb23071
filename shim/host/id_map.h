// The ids that a user namespace has, and what its parent calls them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "shim/host/ids.h"

namespace brood::host {

struct IdMap {
  struct Extent {
    IdRange inside;
    uid_t first_outside = 0;
  };
  std::vector<Extent> extents;

  // `file` is "uid_map" or "gid_map".
  static Result<IdMap> of_this_process(const std::string& file);

  std::optional<uid_t> outside(uid_t inside) const;
  bool has(uid_t inside) const { return outside(inside).has_value(); }
  bool has_every_id() const;
};

// The numbers that are both a uid and a gid, less `own`.
std::vector<IdRange> free_ids(const IdMap& uids, const IdMap& gids, uid_t own);

}  // namespace brood::host
