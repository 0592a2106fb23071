// Shows a job its own cgroups under /sys/fs/cgroup, read-only, as a container engine does. Runtimes
// size their heaps and thread pools by what they find there.
#pragma once

#include <string>
#include <vector>

#include "base/wire.h"
#include "shim/sandbox/gate.h"

namespace brood::sandbox {

constexpr const char* kCgroupPath = "/sys/fs/cgroup";

struct CgroupView {
  struct Mount {
    Fd tree;  // detached
    std::string target;
    WIRE_MEMBERS(tree, target)
  };
  std::vector<std::string> outdated;  // the targets of an earlier view, which is removed first
  std::vector<Mount> mounts;
  bool own_namespace = false;  // /proc/self/cgroup calls the caller's present cgroup "/"
  WIRE_MEMBERS(outdated, mounts, own_namespace)
};

// Its calls go through the gate: umount2, move_mount and unshare.
Result<> show_cgroups(const CgroupView& view, const Gate& gate);

}  // namespace brood::sandbox
