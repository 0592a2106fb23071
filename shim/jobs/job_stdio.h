// A job's standard input, output and error: the client's descriptors, or pipes that the daemon
// reads.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "policy/values.h"
#include "shim/events/loop.h"
#include "shim/protocol/reply.h"
#include "shim/sandbox/messages.h"

namespace brood::jobs {

// Refuses a descriptor that would lead out of the sandbox, such as that of a folder.
Result<> check_stdio(const std::vector<Fd>& fds);

struct PassedStdio {
  std::vector<Fd> for_job;
  std::optional<message::Relay> relay;
};

// Output goes through a relay where it must be counted, or where it is a regular file: the job's
// uid could not reopen that as /dev/stdout, and should not be able to truncate it.
Result<PassedStdio> pass_stdio(std::vector<Fd> fds, std::optional<Bytes> limit);

class Capture {
 public:
  static constexpr Bytes kUsualLimit{16 << 20};
  static constexpr Bytes kGreatestLimit{64 << 20};

  Capture(std::optional<Bytes> limit, std::function<void()> on_overflow);

  // Returns the job's three descriptors.
  Result<std::vector<Fd>> open(events::Loop& loop, std::string input);

  // Call it once the job's processes are gone.
  protocol::Outcome::Captured finish();
  bool overflowed() const { return overflowed_; }

 private:
  struct Stream {
    Fd pipe;
    events::Subscription watch;
    std::string bytes;
  };

  // Returns whether there may be more to read now.
  bool collect(Stream& stream);
  void feed();

  uint64_t room_;
  std::function<void()> on_overflow_;
  bool overflowed_ = false;
  Stream in_;
  size_t fed_ = 0;
  Stream out_;
  Stream err_;
};

}  // namespace brood::jobs
