// A terminal of the sandbox's own, from its own /dev/pts, so that it never holds the caller's.
#pragma once

#include <sys/ioctl.h>
#include <sys/types.h>

#include <vector>

#include "base/wire.h"

namespace brood::sandbox {

struct TerminalPlan {
  std::vector<int> replaces;  // which of 0, 1 and 2
  Fd console;                 // a Unix socket, over which the client gets the master
  WIRE_MEMBERS(replaces, console)
};

// In a spare. The terminal has the size and modes of the first descriptor that it replaces, and
// becomes the controlling terminal of the caller's session.
Result<> take_own_terminal(const TerminalPlan& plan, uid_t owner, gid_t group);

// In a container's process, which has no session yet. The terminal replaces 0, 1 and 2. Returns the
// master.
Result<Fd> take_terminal_in(int root, uid_t owner, const winsize& size);

}  // namespace brood::sandbox
