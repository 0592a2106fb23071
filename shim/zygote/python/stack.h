// From 3.14 on, CPython stops a recursion at the end of the stack that it found when it started.
// A job may have another stack limit than its zygote.
#pragma once

#include <dlfcn.h>
#include <sys/resource.h>

#include "shim/zygote/python/object.h"

namespace brood::python {

// Made in the zygote.
class StackBounds {
 public:
  StackBounds() : zygotes_limit_(limit()) {}

  // In the job's main thread.
  void follow_limit() const {
    if (measure_ != nullptr && limit() != zygotes_limit_) measure_(PyThreadState_Get());
  }

 private:
  using Measure = void (*)(PyThreadState*);

  static rlim_t limit() {
    rlimit stack{};
    return getrlimit(RLIMIT_STACK, &stack) == 0 ? stack.rlim_cur : 0;
  }

  // The public call that resets the bounds only brings back the old ones.
  Measure measure_ =
      reinterpret_cast<Measure>(dlsym(RTLD_DEFAULT, "_Py_InitializeRecursionLimits"));
  rlim_t zygotes_limit_;
};

}  // namespace brood::python
