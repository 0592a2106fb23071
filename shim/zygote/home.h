// A zygote's home: where libraries keep their caches and temporary files as they preload. It is a
// file system that only the zygote sees, and that ends with it.
//
// Libraries remember such paths. So in a job the same path leads to the job's own /tmp, and the job
// starts with a copy of what the preload left there.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::zygote {

// In the launcher's mount namespace.
Result<> make_home(uid_t owner);
// In a child zygote: gives it a copy of its parent's home, in a new mount namespace.
Result<> copy_home();
// In a service, which sees the host's files as they are: takes the home out of a new mount
// namespace.
Result<> leave_home();

class HomeContents {
 public:
  // Each job pays for its copy, in time and in scratch.
  static constexpr size_t kMostBytes = 1 << 20;
  static constexpr size_t kMostEntries = 100;

  // Jobs get the folders, and the files that are not caches, within those limits.
  enum Part : uint8_t { kForJobs, kWhole };

  static HomeContents read(const std::string& home, Part part);
  // The first that went beyond a limit, or empty.
  const std::string& left_out() const { return left_out_; }

  // A job does this with its own rights alone. What does not fit is left out.
  void write_to(const std::string& folder) const;

 private:
  struct Entry {
    std::string path;
    mode_t mode;
    std::string content;  // of a symlink, where it leads
  };

  void add_folder(int home, const std::string& folder, dev_t device);

  Part part_ = kForJobs;
  std::vector<Entry> entries_;
  size_t bytes_ = 0;
  std::string left_out_;
};

}  // namespace brood::zygote
