// What an owned zygote prints. The end of it is kept for its owner, and none of it reaches the log.
#pragma once

#include <string>

#include "shim/daemon/events/loop.h"

namespace brood::pool {

class ZygoteOutput {
 public:
  static constexpr size_t kMostBytes = 16 << 10;

  explicit ZygoteOutput(events::Loop& loop) : loop_(loop) {}

  // Starts afresh, and returns the end for `writer` to write to.
  Result<Fd> open(uid_t writer);
  // Takes what is still in the pipe.
  void catch_up();
  void close();
  // A line of Brood's own, after all that the zygote has printed so far.
  void add_line(std::string_view line);

  // With every control character escaped, but for the ends of lines.
  std::string text() const;
  std::string last_line() const;

 private:
  void watch();
  void keep(std::string_view bytes);

  events::Loop& loop_;
  Fd pipe_;
  events::Subscription waiting_;
  std::string tail_;
  uint64_t dropped_ = 0;
};

}  // namespace brood::pool
