// The notation of the built-in profiles.
#pragma once

#include <sched.h>

#include <initializer_list>

#include "policy/seccomp/profile.h"

namespace brood::seccomp {

// Calls, separated by spaces, and what becomes of them if all conditions hold.
struct Row {
  Action action;
  const char* calls;
  std::vector<Condition> conditions;
};

// Conditions in a table see only the lower 32 bits of an argument. The kernel ignores the upper
// half of each argument that they test, so a filter that looked there could be led astray.
constexpr Condition argument_is(unsigned index, uint32_t value) {
  return {index, SCMP_CMP_EQ, value, 0};
}
constexpr Condition argument_bits(unsigned index, uint32_t mask, uint32_t value) {
  return {index, SCMP_CMP_MASKED_EQ, mask, value};
}

// CLONE_NEWTIME is missing because clone(2) takes that bit for a part of the exit signal.
constexpr uint32_t kNewNamespaces = CLONE_NEWNS | CLONE_NEWCGROUP | CLONE_NEWUTS | CLONE_NEWIPC |
                                    CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNET;

// A profile with no rules yet, for the native ABI alone.
Profile empty_table(const Target& target, Action otherwise);
// The first row that matches a call decides.
void add_rows(Profile& profile, std::initializer_list<Row> rows);
// Adds the rules of `base`, for the calls that `profile` has left undecided.
void add_rest_from(Profile& profile, const Profile& base);

}  // namespace brood::seccomp
