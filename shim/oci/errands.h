// What a container's process has the runtime do, because in a user namespace it lacks the
// privilege. A request holds no path or setting, only an index into the runtime's own
// configuration. None is served once the process is ready to execute.
#pragma once

#include "shim/oci/child.h"
#include "shim/oci/config.h"

namespace brood::oci {

enum class Errand : uint8_t {
  kFindRoot,        // returns root.path, looked up from `file`
  kFindSource,      // the same for the source of a mount
  kCloneSource,     // returns a copy of a source that the container may not copy as it is asked to
  kMapIds,          // gives `file`, a detached copy of a mount's source, that mount's id maps
  kMountJoined,     // returns a mount of the proc, mqueue or sysfs of a namespace that was joined
  kMakeDevice,      // returns a file system that holds a device, as kDeviceName
  kMoveInterfaces,  // gives it linux.netDevices
  kSetScheduler,    // applies process.scheduler
  kHoldRoot,        // keeps `file`, a detached tree, whole for as long as the process lives
};

constexpr const char* kDeviceName = "node";

// In the container's process.
Result<Fd> ask(const RuntimeChannel& runtime, Errand errand, size_t index = 0, int file = -1);

// An O_PATH descriptor of a path of the host's, in the caller's own mount namespace. `errand` finds
// it if the caller may not search the folders on the way.
Result<Fd> find_on_host(const std::string& path, const RuntimeChannel& runtime, Errand errand,
                        size_t index = 0, bool follows = true);

// In the runtime. `config` and `process` must outlive the child's start.
void serve_errands(Child& child, const Config& config, const Process& process);
// For a process that joins a running container, which may reach it: only kSetScheduler.
void serve_exec_errands(Child& child, const Process& process);

}  // namespace brood::oci
