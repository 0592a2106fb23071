// Ids and capabilities of the calling process, which has one thread.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/wire.h"
#include "policy/capabilities.h"

namespace brood::sandbox {

struct Identity {
  uid_t uid = 0;
  gid_t gid = 0;
  std::vector<gid_t> groups;
  WIRE_MEMBERS(uid, gid, groups)
};

struct CapabilitySets {
  Capabilities effective;
  Capabilities permitted;
  Capabilities inheritable;
  Capabilities ambient;

  // `set` everywhere, so that it lasts through an exec.
  static CapabilitySets all_of(Capabilities set) { return {set, set, set, set}; }
  bool operator==(const CapabilitySets&) const = default;
};

// Leaves `ambient` empty, which takes a call for each capability to read.
Result<CapabilitySets> current_capabilities();

// Sets all four, and reads them back.
Result<> set_capabilities(const CapabilitySets& sets);

// Sets the effective capabilities to those of `wanted` that are permitted.
Result<> set_effective(Capabilities wanted);
constexpr Capabilities kAllCapabilities{~0ULL};

// Drops all but `keep` from the bounding set. Needs CAP_SETPCAP, unless that is done already.
Result<> limit_bounding_set(Capabilities keep);

// Changes groups and all of the ids, and keeps the permitted capabilities for set_capabilities.
Result<> switch_identity(const Identity& identity);
// The same, but leaves the supplementary groups, which some user namespaces do not let change.
Result<> switch_ids(uid_t uid, gid_t gid);

// Joins a new, empty session keyring.
Result<> leave_session_keyring();

Result<> forbid_new_privileges();

// Keeps processes without CAP_SYS_PTRACE from the caller's memory, descriptors and binary.
Result<> make_undumpable();

}  // namespace brood::sandbox
