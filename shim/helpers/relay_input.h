// The relay's part for stdin, where the job could not open the client's own as /dev/stdin. What the
// job does not read stays for the client's next reader, as if there were no relay.
#pragma once

#include "shim/sandbox/messages.h"

namespace brood::helpers {

class RelayInput {
 public:
  // Copies a file and lets the job start, or begins to feed a pipe.
  static Result<RelayInput> start(message::Relay& order);
  // For when the job is over.
  Result<> finish();

 private:
  std::optional<message::Relay::Copy> copy_;
  off_t first_offset_ = 0;
  pid_t feeder_ = 0;
  Fd stop_feeding_;
};

}  // namespace brood::helpers
