// A profile as the compiler takes it. The built-in tables and the JSON reader both yield one.
#pragma once

#include <linux/seccomp.h>
#include <seccomp.h>

#include <string>
#include <vector>

#include "policy/seccomp/calls.h"

namespace brood::seccomp {

using Action = uint32_t;  // what a filter returns: SECCOMP_RET_* and its data
using Condition = scmp_arg_cmp;

constexpr Action kAllow = SECCOMP_RET_ALLOW;
constexpr Action refuse(uint16_t code) { return SECCOMP_RET_ERRNO | code; }
constexpr Action kind_of(Action action) { return action & SECCOMP_RET_ACTION_FULL; }
constexpr bool permits(Action action) { return action == kAllow || action == SECCOMP_RET_LOG; }

struct Rule {
  std::vector<std::string> calls;  // a name that an ABI lacks is skipped for that ABI
  Action action;
  std::vector<Condition> conditions;  // all must hold; at most one for each argument
};

struct Profile {
  std::vector<const Abi*> abis;  // a call through any other kills the process
  std::vector<Rule> rules;       // the first that matches decides
  Action otherwise;
  bool enosys_for_newer = false;  // overrides `otherwise` above the highest call in any rule
  bool int_arguments = false;     // conditions see only the lower 32 bits of an argument
  uint32_t flags = 0;
};

Profile debug_profile(const Target& target);
Profile default_profile(const Target& target);
Profile compute_profile(const Target& target);
Profile strict_profile(const Target& target);
Result<Profile> read_profile(const Json& json, const std::string& field, const Target& target);
// A warning for each key that read_profile() ignores.
std::vector<std::string> unknown_keys(const Json& profile);

Result<Filter> compile(const Profile& profile, const Target& target);

}  // namespace brood::seccomp
