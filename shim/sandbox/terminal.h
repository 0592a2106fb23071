// A terminal of the job's own, so that it never holds the caller's. Runs in the spare.
#pragma once

#include <sys/types.h>

#include <vector>

#include "base/wire.h"

namespace brood::sandbox {

struct TerminalPlan {
  std::vector<int> replaces;  // which of 0, 1 and 2
  Fd console;                 // a Unix socket, over which the client gets the master
  WIRE_MEMBERS(replaces, console)
};

// Makes a pseudo-terminal in the job's /dev/pts, with the size and modes of the first descriptor
// that it replaces, and makes it the controlling terminal of the caller's session.
Result<> take_own_terminal(const TerminalPlan& plan, uid_t owner, gid_t group);

}  // namespace brood::sandbox
