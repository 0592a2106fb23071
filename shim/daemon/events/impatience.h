// Keeps a hostile process from holding up the loop through a descriptor.
//
// Some calls wait whatever O_NONBLOCK says. The last close of a lingering socket does, even if the
// socket is only an unread message's, and so does a read of a seccomp listener that another holder
// has just emptied. A signal ends both waits.
#pragma once

#include "base/result.h"

namespace brood::events {

// While one lives, the loop's thread is interrupted after a millisecond, and again and again.
class Impatience {
 public:
  // On the loop's thread, before any hostile process is spoken to. Until then these do nothing.
  static Result<> set_up();

  explicit Impatience(bool is_needed = true);
  Impatience(const Impatience&) = delete;
  Impatience& operator=(const Impatience&) = delete;
  ~Impatience();

 private:
  bool is_armed_;
};

}  // namespace brood::events
