// The other threads of this process, as the kernel shows them, and the libraries that started them.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>
#include <vector>

namespace brood::zygote {

struct Thread {
  pid_t id = 0;
  std::string name;
  bool sleeps = false;
  uint64_t switches = 0;  // how often it has left a processor

  // Two equal looks at a sleeping thread mean that it has not run in between.
  bool operator==(const Thread&) const = default;
};

bool has_one_thread();
std::vector<pid_t> other_thread_ids();
std::vector<Thread> other_threads();

// Where a thread's own code begins: its outermost function outside libc and the C++ runtime.
struct ThreadStart {
  uintptr_t address = 0;  // 0 if none was found
  std::string file;       // of the library or program that holds it
};
ThreadStart start_of(pid_t thread);

}  // namespace brood::zygote
