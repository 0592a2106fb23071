// The ids that a user namespace has, and what they are outside it.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"

namespace brood::sandbox {

enum class IdKind : uint8_t { kUser, kGroup };

struct IdMap {
  struct Extent {
    uid_t inside = 0;
    uid_t outside = 0;
    uid_t count = 0;
  };
  std::vector<Extent> extents;

  // `process` is a name under /proc: a pid, or "self".
  static Result<IdMap> of(const std::string& process, IdKind kind);

  bool empty() const { return extents.empty(); }
  std::optional<uid_t> outside(uid_t inside) const;
  bool has(uid_t inside) const { return outside(inside).has_value(); }
  bool has_every_id() const { return extents.size() == 1 && extents[0].count == UINT32_MAX; }
};

struct IdMaps {
  IdMap uids, gids;

  bool empty() const { return uids.empty() && gids.empty(); }
};

// What `id` in the user namespace of `process` is to the caller.
std::optional<uid_t> outer_id(pid_t process, IdKind kind, uid_t id);

// Through newuidmap or newgidmap, which let an ordinary user map their subordinate ids.
Result<> map_subordinate_ids(pid_t process, IdKind kind, const IdMap& map);
// Directly if the kernel allows that, and otherwise as above.
Result<> write_id_maps(pid_t process, const IdMaps& maps);

// Whether the user namespace of `process` forbids setgroups().
bool groups_are_fixed(const std::string& process);

}  // namespace brood::sandbox
