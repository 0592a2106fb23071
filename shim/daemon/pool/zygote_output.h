// What an owned zygote prints, of which the end is kept for its owner. A thread of its own reads
// it, for the reason that shim/daemon/events/aside.h gives.
#pragma once

#include <memory>
#include <string>

#include "shim/daemon/events/loop.h"

namespace brood::pool {

class ZygoteOutput {
 public:
  explicit ZygoteOutput(events::Loop& loop);

  // Starts afresh, and returns the end for `writer` to write to.
  Result<Fd> open(uid_t writer);
  // A line of Brood's own.
  void add_line(std::string_view line);
  // Calls `then`, later, once all that was printed so far has been read. It does not wait for long.
  [[nodiscard]] events::Subscription when_read(std::function<void()> then) const;

  // With every control character escaped, but for the ends of lines.
  std::string text() const;
  std::string last_line() const;

 private:
  struct Tail;

  events::Loop& loop_;
  std::shared_ptr<Tail> tail_;
};

}  // namespace brood::pool
