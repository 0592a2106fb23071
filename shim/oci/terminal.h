// A process's terminal, made from the container's own /dev/pts.
#pragma once

#include "shim/oci/child.h"
#include "shim/oci/config.h"

namespace brood::oci {

// In the container: puts a new terminal on 0, 1 and 2, and sends its master to the runtime.
Result<> open_terminal(int root, const Process& process, const RuntimeChannel& runtime);

// In the container: shows the terminal that open_terminal made as /dev/console.
Result<> bind_console(int root);

// In the runtime: passes the master to the engine that listens at `socket`.
Result<> send_terminal(const std::string& socket, int master);

}  // namespace brood::oci
