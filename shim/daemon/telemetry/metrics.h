// Counts jobs, and writes the counts in Prometheus's text format. docs/operation.md lists them.
#pragma once

#include <array>
#include <map>
#include <string>

#include "shim/daemon/telemetry/record.h"

namespace brood::telemetry {

class Metrics {
 public:
  void count(const Record& record);
  // A request that was turned away before it became a job.
  void count_refusal() { ++refusals_; }
  void forget_tenant(const std::string& name) { tenants_.erase(name); }

  std::string text(const protocol::DaemonStatus& status) const;

 private:
  using Time = std::chrono::system_clock::time_point;

  static constexpr std::array<double, 14> kBucketSeconds = {
      0.000025, 0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025,
      0.005,    0.01,    0.05,   0.25,    1,      10,    60};

  struct Histogram {
    std::array<uint64_t, kBucketSeconds.size()> at_most{};
    uint64_t count = 0;
    Duration sum{};
    void add(Duration time);
  };
  struct Usage {
    uint64_t jobs = 0;
    Duration cpu{};
    Duration wall{};
    uint64_t memory_peak_bytes = 0;
    Time expiry = Time::max();
  };

  void count_for_tenant(const Record& record);

  std::map<std::pair<std::string, protocol::Verdict>, uint64_t> verdicts_;  // by zygote
  std::map<std::string_view, Histogram> steps_;
  std::map<std::string, Usage> tenants_;
  Time next_expiry_;
  uint64_t refusals_ = 0;
};

}  // namespace brood::telemetry
