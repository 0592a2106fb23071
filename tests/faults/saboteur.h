// Traces the next child of some processes, and makes one of its system calls fail.
#pragma once

#include <sys/types.h>

#include <compare>
#include <optional>
#include <vector>

#include "base/fd.h"

namespace brood::test {

struct SystemCall {
  uint64_t number = 0;
  uint64_t option = 0;  // of prctl, which is many calls in one
  auto operator<=>(const SystemCall&) const = default;
};

class Saboteur {
 public:
  struct Target {
    size_t index = 0;  // among the child's calls, from its birth
    SystemCall call;   // if another is found there, it is left alone
  };

  // The target is not carried out, and returns EIO. Tracing ends there, or at a call of getppid.
  Saboteur(const std::vector<pid_t>& parents, std::optional<Target> target);
  Saboteur(const Saboteur&) = delete;
  ~Saboteur() { stop(); }

  // Lets all go, and returns the calls that it saw.
  std::vector<SystemCall> finish();

 private:
  void stop();

  pid_t tracer_ = 0;
  Fd seen_;
};

}  // namespace brood::test
