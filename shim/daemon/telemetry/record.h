// What the metrics and the log are told of one job that is over.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "shim/protocol/reply.h"

namespace brood::telemetry {

struct Record {
  std::chrono::system_clock::time_point time;
  std::string zygote;
  std::string tenant;  // empty without one
  std::vector<std::string> argv;
  // A job that never ran has the verdict `error`, and a message.
  protocol::Summary outcome;

  // How long the metrics keep the counts of its tenant.
  enum class Series : uint8_t { kLasting, kPassing, kNone };
  Series series = Series::kLasting;
  // Of an added zygote. The metrics count under this, since peers choose such zygotes' names.
  std::string parent;
};

}  // namespace brood::telemetry
