// A job's stdio, where the request brings its input and the reply takes its output. A thread of its
// own does the copying, for the reason that shim/daemon/events/aside.h gives.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "policy/values.h"
#include "shim/daemon/events/loop.h"
#include "shim/protocol/reply.h"

namespace brood::jobs {

class Capture {
 public:
  static constexpr Bytes kUsualLimit{16 << 20};
  static constexpr Bytes kGreatestLimit{64 << 20};

  // `on_end` is called once: at the limit, or else after finish().
  Capture(std::optional<Bytes> limit, std::function<void()> on_end);
  Capture(const Capture&) = delete;
  Capture& operator=(const Capture&) = delete;
  ~Capture() { finish(); }

  // Returns the job's three descriptors.
  Result<std::vector<Fd>> open(events::Loop& loop, std::string input);
  // Call it once the job's processes are gone.
  void finish() const;

  bool is_copying() const { return static_cast<bool>(watch_); }
  // These two are for when it is not.
  bool overflowed() const;
  protocol::Outcome::Captured take();

 private:
  struct Copier;

  std::shared_ptr<Copier> copier_;
  std::function<void()> on_end_;
  Fd line_;  // to the thread. Shutting it down tells that to finish, and it answers by closing it
  events::Subscription watch_;
};

}  // namespace brood::jobs
