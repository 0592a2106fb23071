// What a container's process has its parent do, because in a user namespace it lacks the privilege.
// A request holds no path or setting, only the number of an entry in the parent's own plan. None is
// served once the process is ready to execute. A job has no deputy, and its entries no numbers.
#pragma once

#include "shim/sandbox/child.h"
#include "shim/sandbox/interfaces.h"
#include "shim/sandbox/root.h"
#include "shim/sandbox/scheduling.h"

namespace brood::sandbox {

enum class Errand : uint8_t {
  kFindRoot,        // returns the plan's rootfs, looked up from `file`
  kFindSource,      // the same for the source of a bind
  kCopySource,      // returns a copy of a source that the child may not copy as it is asked to
  kMapIds,          // gives `file`, a detached copy of a bind's source, that bind's id maps
  kMountJoined,     // returns a mount of the proc, mqueue or sysfs of a namespace that was joined
  kMakeDevice,      // returns a file system that holds a device
  kMoveInterfaces,  // gives it its network interfaces
  kSetScheduler,    // gives it its scheduling policy
  kHoldRoot,        // keeps `file`, a detached tree, whole for as long as the process lives
};

// The child's side.
class Deputy {
 public:
  Deputy() = default;
  explicit Deputy(const ParentChannel& parent) : parent_(&parent) {}

  Result<Fd> ask(Errand errand, int file = -1) const { return send(errand, 0, file); }
  Result<Fd> ask(Errand errand, const RootEntry& entry, int file = -1) const {
    return send(errand, entry.number.value_or(SIZE_MAX), file);
  }

 private:
  Result<Fd> send(Errand errand, size_t number, int file) const;

  const ParentChannel* parent_ = nullptr;
};

// The parent's side: all that it will do for one child.
struct Mandate {
  // Null for a process that joins a running container, which may reach it. It gets only
  // `scheduler`.
  const RootPlan* root = nullptr;
  int joined_namespaces = 0;  // CLONE_NEW*
  std::vector<Interface> interfaces;
  std::optional<Scheduler> scheduler;
};
void serve_errands(Child& child, Mandate mandate);

}  // namespace brood::sandbox
