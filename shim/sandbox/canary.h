// The stack canary, which a fork would share with its zygote and with every other job.
#pragma once

#include <cstdint>
#include <vector>

#include "base/result.h"

namespace brood::sandbox {

using CanaryCopies = std::vector<uintptr_t*>;

// A suspended coroutine keeps its frames off the stack. This reads all private memory to find them.
Result<CanaryCopies> find_canary_copies();

// Gives the process a canary of its own, and mends the frames that hold the old one: those on the
// stack, and `elsewhere`. Call it on the main thread.
Result<> renew_stack_canary(const CanaryCopies& elsewhere);

}  // namespace brood::sandbox
