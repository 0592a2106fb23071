// Lets a test that runs as root start Brood as an ordinary user, who exists only in a mount
// namespace of the test's thread, and has no cgroup of their own.
#pragma once

#include "tests/support/site.h"

namespace brood::test {

constexpr uid_t kOrdinaryUid = 4242;
constexpr uid_t kFirstSubordinateId = 1'800'000'000;

enum class Subordinates : uint8_t { kNone, kGranted };

// Gives the site to that user, and has it start `brood` as them, through `wrapper` if there is one.
void act_as_ordinary_user(Site& site, Subordinates subordinates, const Words& wrapper = {},
                          uid_t uid = kOrdinaryUid);

// Moves the test's thread to a mount namespace of its own. Skips the test without root.
void enter_private_mounts();

}  // namespace brood::test
