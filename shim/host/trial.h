// Runs a function in a child process, for work that would change the caller for good or that needs
// a second process. The caller has one thread.
#pragma once

#include <sys/types.h>

#include <functional>

#include "base/fd.h"

namespace brood::host {

class Trial {
 public:
  static Result<Trial> start(const std::function<Result<>()>& work);
  // Waits for the child, and returns what the function did.
  Result<> finish();

 private:
  Trial(pid_t pid, Fd outcome) : pid_(pid), outcome_(std::move(outcome)) {}

  pid_t pid_;
  Fd outcome_;
};

Result<> try_in_child(const std::function<Result<>()>& work);

}  // namespace brood::host
