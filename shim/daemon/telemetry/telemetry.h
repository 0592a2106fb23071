// What the daemon tells its operator about jobs: metrics, and one line of JSON in the log for each.
// Files are written on a thread of its own, since a log's reader or a disk may stall.
#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "shim/daemon/events/worker.h"
#include "shim/daemon/telemetry/metrics.h"

namespace brood::telemetry {

struct Settings {
  bool log_jobs = false;
  std::string metrics_file;  // for node_exporter's textfile collector; empty for none
};

class Telemetry {
 public:
  using StatusSource = std::function<protocol::DaemonStatus()>;

  static Result<std::unique_ptr<Telemetry>> make(events::Loop& loop, Settings settings,
                                                 StatusSource status);
  // Writes the lines that are still waiting, if the log is being read.
  ~Telemetry();

  void record(Record record);
  Metrics& metrics() { return metrics_; }
  std::string metrics_text() const { return metrics_.text(status_()); }

 private:
  Telemetry(events::Loop& loop, Settings settings, StatusSource status)
      : loop_(loop), settings_(std::move(settings)), status_(std::move(status)) {}
  void flush_log();
  void publish_metrics();

  events::Loop& loop_;
  Settings settings_;
  StatusSource status_;
  Metrics metrics_;

  std::vector<Record> unlogged_;
  uint64_t dropped_ = 0;
  std::atomic<bool> stopping_ = false;
  events::Subscription flushing_;    // a timer, then the write
  events::Subscription publishing_;  // likewise
  std::unique_ptr<events::Worker> writer_;
};

}  // namespace brood::telemetry
