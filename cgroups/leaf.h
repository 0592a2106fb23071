// A v2 cgroup cannot both hold processes and have controllers for its children. While any Brood
// runs in one, its processes therefore stay in a child with no limits of its own: the leaf.
#pragma once

#include <memory>
#include <string>

#include "base/fd.h"

namespace brood::cgroups {

constexpr const char* kLeafName = "brood-leaf";

// A share in the leaf of one cgroup. The last Brood to give up its share moves the processes back.
class Leaf {
 public:
  // Moves every process in the cgroup at `home` to its leaf, the caller too.
  static Result<std::unique_ptr<Leaf>> enter(const std::string& home);

  Leaf(Fd home, Fd leaf) : home_(std::move(home)), leaf_(std::move(leaf)) {}
  ~Leaf();

  // For a scope that systemd removes anyway: spares the caller a slow move as it exits.
  void leave_in_place() { restore_ = false; }

 private:
  Result<> gather();
  Result<> restore();

  Fd home_;
  Fd leaf_;  // holds a shared flock
  bool restore_ = true;
};

}  // namespace brood::cgroups
