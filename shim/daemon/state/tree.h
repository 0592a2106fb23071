// Trees that a tenant made, read with the daemon's privilege. They may be of any depth and may
// change meanwhile. Nothing here follows a link, crosses a mount, opens ".." or recurses.
#pragma once

#include <sys/stat.h>

#include <cstdint>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::state {

// A path down from one folder. It keeps a descriptor for one level in each power of two, and
// finds the others again by name, so that any depth takes few descriptors and little time.
class Trail {
 public:
  static Result<Trail> start(int top);

  // Both fail with ESTALE where a folder has gone, or is not the one that was there.
  Result<> descend(const std::string& name);
  Result<int> folder();
  void ascend();

 private:
  struct Level {
    std::string name;
    uint64_t inode = 0;
    Fd fd;
  };

  Trail() = default;
  Result<Level> open_level(int parent, const std::string& name) const;
  void close_far_above(size_t depth);

  std::vector<Level> levels_;
  uint64_t mount_ = 0;
  size_t lost_from_ = SIZE_MAX;
};

struct Entry {
  int folder;
  const std::string& name;
  const struct statx& info;
};

class Visitor {
 public:
  virtual ~Visitor() = default;
  // Anything but a folder.
  virtual Result<> visit(const Entry& entry) = 0;
  // A folder, before and after what it holds. `enter` says whether to go in.
  virtual Result<bool> enter(const Entry&) { return true; }
  virtual Result<> leave(const Entry&) { return {}; }
  // Something moved during the walk, or is a mount. The walk goes on without it.
  virtual Result<> missed() { return {}; }
};

// Walks `name` in `folder`, itself included.
Result<> walk_tree(int folder, const std::string& name, Visitor& visitor);

Result<> erase_tree(int folder, const std::string& name);

struct Usage {
  uint64_t bytes = 0;
  uint64_t inodes = 0;
};
// What lies beneath the folder `name`, with each inode counted once.
Result<Usage> measure_tree(int folder, const std::string& name);

// Copies the folder `name` in `from` into the empty folder of that name in `to`, and fails if it
// cannot keep everything. Uses the name "links" in `to` meanwhile.
Result<> copy_tree(int from, int to, const std::string& name);

}  // namespace brood::state
