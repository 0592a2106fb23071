// slirp4netns keeps a host socket and 256 KiB for 10 s after a TCP connection has closed, so a job
// that makes short connections in a loop would exhaust it. This follows the frames that cross a
// gateway, and has slirp4netns forget all but the latest closed connections.
#pragma once

#include <deque>
#include <map>
#include <vector>

#include "shim/sandbox/outbound.h"

namespace brood::helpers {

class ClosedFlows {
 public:
  void see_leaving(sandbox::outbound::Frame frame) { see(frame, true); }
  void see_arriving(sandbox::outbound::Frame frame) { see(frame, false); }

  // If too many are kept, a frame in the job's name that resets the oldest. Otherwise it is empty.
  std::vector<uint8_t> take_reset();

 private:
  using Key = std::tuple<uint16_t, uint32_t, uint16_t>;  // the job's port, and the far end

  // A connection that at least one end has closed.
  struct Flow {
    std::vector<uint8_t> reset;  // once the job has
    bool far_end_has_closed = false;

    bool is_closed() const { return far_end_has_closed && !reset.empty(); }
  };

  void see(sandbox::outbound::Frame frame, bool is_leaving);

  std::map<Key, Flow> flows_;
  std::deque<Key> closed_;  // oldest first
};

}  // namespace brood::helpers
