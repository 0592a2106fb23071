// What a fork copies from the zygote that an exec would have reset. Runs in the spare.
#pragma once

#include <sys/prctl.h>

#include <string>
#include <vector>

#include "base/result.h"

namespace brood::sandbox {

// Default actions, an empty mask and no alternate stack.
Result<> reset_signals();

// Reseeds rand(), random() and drand48() if the zygote seeded or used them. Untouched, they stay at
// the fixed start that every C program has.
Result<> reseed_libc();

// libc sizes the stacks of new threads by the stack limit that it found when the zygote started.
Result<> size_thread_stacks(uint64_t stack_limit);

// The arguments and environment that the process has in libc, and shows under /proc.
class Invocation {
 public:
  // Reads the memory layout, which replace() must restate to the kernel.
  static Result<Invocation> read();

  // Takes the page faults that replace() would take in libc.
  static void rehearse();
  Result<> replace(const std::vector<std::string>& command_line,
                   const std::vector<std::string>& env) const;

  // Makes `file` the target of /proc/self/exe. Nothing may be mapped from the present one.
  Result<> set_executable(int file) const;

 private:
  prctl_mm_map layout() const;

  std::vector<uint64_t> stat_;  // the fields of /proc/self/stat, by their numbers in proc(5)
};

}  // namespace brood::sandbox
