// Landlock, the second wall around the file system. The mount namespace decides what a job can
// name; this holds even if a descriptor or a link under /proc should lead outside it.
#pragma once

#include <string>

#include "base/fd.h"

namespace brood::sandbox {

// Every method does nothing where the kernel has no Landlock, or only its first version (before
// Linux 5.19), under which no program could move a file between two folders.
class Landlock {
 public:
  enum class Access : uint8_t { kRead, kWrite, kReadWrite };

  static Result<Landlock> make();

  int fd() const { return ruleset_.get(); }
  Result<> allow(const std::string& path, Access access) const;
  // Lets the file that `fd` is open on be opened again, in the same mode.
  Result<> allow_reopening(int fd) const;
  Result<> enforce();

 private:
  Result<> add_rule(int fd, bool is_folder, Access access) const;

  Fd ruleset_;
  uint64_t handled_ = 0;
};

}  // namespace brood::sandbox
