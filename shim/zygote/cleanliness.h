// What would make a zygote unsafe to fork. A second thread may hold a lock that no fork could ever
// release. A writable shared mapping would be one piece of memory in all jobs.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "shim/sandbox/messages.h"

namespace brood::zygote {

class Cleanliness {
 public:
  // Threads and mappings that appear from now on are put down to this preload entry.
  void blame(std::optional<uint64_t> entry);

  static bool has_one_thread();
  // Waits a moment for threads that are on their way out.
  std::optional<message::Unclean> find_thread() const;
  // Cheap unless the size of the address space has changed since the last call.
  Result<std::optional<message::Unclean>> find_shared_mapping();

 private:
  std::optional<uint64_t> entry_for(const std::string& key) const;

  std::optional<uint64_t> entry_;
  std::map<std::string, std::optional<uint64_t>> origins_;  // by thread id or address
  Fd statm_;
  std::string checked_size_;
};

}  // namespace brood::zygote
