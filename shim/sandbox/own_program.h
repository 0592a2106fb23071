// Keeps containers from writing to the runtime's own program.
//
// Until it executes the payload, a container's process runs this program, and an image can have it
// execute /proc/self/exe. From there the container could open the host's file and, once nothing
// runs it, overwrite it.
#pragma once

#include "base/result.h"

namespace brood::sandbox {

// On return, /proc/self/exe is a read-only view of the program's file. Where the kernel offers no
// quicker way to that, the program starts again with the same arguments.
Result<> run_from_read_only_binary(char* const* argv);

}  // namespace brood::sandbox
