// Bounds a call that has no way not to wait, but that a signal ends: a read of a seccomp listener,
// which an owned zygote may hold too, and may have just emptied.
#pragma once

#include "base/result.h"

namespace brood::events {

// While one lives, the loop's thread is interrupted after a millisecond, and again and again.
class Impatience {
 public:
  // On the loop's thread, before any hostile process is spoken to. Until then these do nothing.
  static Result<> set_up();

  Impatience();
  Impatience(const Impatience&) = delete;
  Impatience& operator=(const Impatience&) = delete;
  ~Impatience();
};

}  // namespace brood::events
