// A job's standard input, output and error: the client's descriptors, or pipes that the daemon
// reads.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "policy/values.h"
#include "shim/daemon/events/loop.h"
#include "shim/protocol/reply.h"
#include "shim/sandbox/messages.h"

namespace brood::jobs {

// Refuses a descriptor that would lead out of the sandbox, such as that of a folder.
Result<> check_stdio(const std::vector<Fd>& fds);

struct PassedStdio {
  std::vector<Fd> for_job;
  Fd stdin_copied;  // see Launch
  std::optional<message::Relay> relay;
};

// A copy of stdin is memory outside the job's limit.
constexpr uint64_t kLargestCopy = 64 << 20;
constexpr uint64_t kMostCopiedForTenant = 256 << 20;

struct StdioTerms {
  sandbox::Identity identity;  // the job's
  std::optional<Bytes> output_limit;
  bool sockets_as_pipes = false;
  uint64_t room_for_copy = kMostCopiedForTenant;
};

// A descriptor goes through a relay where the job could not open it again as /dev/stdin or the
// like. So does output that must be counted, or whose file the job should not be able to truncate.
Result<PassedStdio> pass_stdio(std::vector<Fd> fds, const StdioTerms& terms);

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
