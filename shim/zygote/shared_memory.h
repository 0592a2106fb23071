// Shared mappings that are writable, or that mprotect could make so. After a plain fork, each would
// be one piece of memory in all jobs. One that has no name, such as a lock, is known only to this
// process, so each fork can have a copy of its own. Any other is refused.
#pragma once

#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::zygote {

struct SharedMapping {
  uintptr_t start = 0;
  size_t size = 0;
  int protection = 0;
  uint64_t offset = 0;
  std::string object;  // its device and inode
  std::string name;
  bool is_nameless = false;

  bool operator==(const SharedMapping&) const = default;
};

// Without those that a fork does not inherit.
Result<std::vector<SharedMapping>> shared_mappings();

class SharedMemory {
 public:
  // Each spare pays for a copy, in time and in memory.
  static constexpr size_t kMostBytes = 64 << 20;

  // Looks again if the size of the address space has changed or a mapping has gone, and returns
  // whether the mappings have changed.
  Result<bool> survey();
  // Null if all of them can be copied.
  const SharedMapping* first_that_cannot_be_copied() const;
  // In a fork: puts a copy in the place of each. They are still shared with its own children.
  Result<> copy() const;

 private:
  std::vector<SharedMapping> mappings_;
  Fd statm_;
  std::string surveyed_size_;
};

}  // namespace brood::zygote
