#include "shim/daemon/telemetry/telemetry.h"

#include <ctime>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/log.h"

namespace brood::telemetry {
namespace {

using namespace std::chrono_literals;

// Lines are written in batches, so that logging wakes no thread while a client waits.
constexpr auto kLogDelay = 50ms;
constexpr size_t kMostUnlogged = 65536;
constexpr auto kPublishInterval = 10s;

std::string timestamp(std::chrono::system_clock::time_point time) {
  auto milliseconds = time.time_since_epoch() / 1ms;
  time_t whole = milliseconds / 1000;
  tm utc{};
  char text[32];
  strftime(text, sizeof text, "%FT%T", gmtime_r(&whole, &utc));
  return fmt::format("{}.{:03}Z", text, milliseconds % 1000);
}

// All ASCII, so that no argument can end the line, forge a member or drive a terminal.
std::string log_line_of(const Record& record) {
  using Line = nlohmann::ordered_json;
  const protocol::Summary& outcome = record.outcome;
  Line line = {{"time", timestamp(record.time)},
               {"event", "job"},
               {"id", outcome.id},
               {"zygote", record.zygote},
               {"tenant", record.tenant.empty() ? Line() : Line(record.tenant)},
               {"verdict", to_string(outcome.verdict)},
               {"exit_code", outcome.exit_code},
               {"queued_us", outcome.queued.count()},
               {"wall_us", outcome.wall.count()},
               {"cpu_us", outcome.cpu.count()},
               {"memory_peak_bytes", outcome.memory_peak_bytes},
               {"warm", outcome.warm},
               {"preloaded", outcome.cold_reason.empty()},
               {"argv", record.argv}};
  if (!outcome.cold_reason.empty()) line["cold_reason"] = outcome.cold_reason;
  if (!outcome.syscall.empty()) line["syscall"] = outcome.syscall;
  if (!outcome.message.empty()) line["message"] = outcome.message;
  return line.dump(-1, ' ', true, Line::error_handler_t::replace) + '\n';
}

Result<> write_log(const std::vector<Record>& records, uint64_t dropped,
                   const std::atomic<bool>& stopping) {
  for (const Record& record : records) {
    while (!log_has_room()) {
      if (stopping) return {};
      std::this_thread::sleep_for(kLogDelay);
    }
    TRY(write_all(STDERR_FILENO, log_line_of(record)));
  }
  if (dropped > 0) log("{} jobs were not logged, because the log was not being read", dropped);
  return {};
}

}  // namespace

Result<std::unique_ptr<Telemetry>> Telemetry::make(events::Loop& loop, Settings settings,
                                                   StatusSource status) {
  std::unique_ptr<Telemetry> self(new Telemetry(loop, std::move(settings), std::move(status)));
  const std::string& file = self->settings_.metrics_file;
  if (self->settings_.log_jobs || !file.empty()) {
    self->writer_ = TRY(events::Worker::make(loop, "brood-log"));
  }
  if (file.empty()) return self;
  TRY(context(replace_file(file, self->metrics_text(), 0644), "--metrics-file"));
  self->publishing_ = loop.after(1s, [raw = self.get()] { raw->publish_metrics(); });
  return self;
}

Telemetry::~Telemetry() {
  stopping_ = true;
  if (!unlogged_.empty()) flush_log();
}

void Telemetry::record(Record record) {
  metrics_.count(record);
  if (!settings_.log_jobs) return;
  if (unlogged_.size() >= kMostUnlogged) return void(++dropped_);
  unlogged_.push_back(std::move(record));
  if (!flushing_) flushing_ = loop_.after(kLogDelay, [this] { flush_log(); });
}

void Telemetry::flush_log() {
  flushing_ = writer_->run(
      [this, records = std::exchange(unlogged_, {}), dropped = std::exchange(dropped_, 0)] {
        return write_log(records, dropped, stopping_);
      },
      [this](const Result<>& /*nowhere to report it*/) {
        flushing_ = {};
        if (!unlogged_.empty()) flushing_ = loop_.after(kLogDelay, [this] { flush_log(); });
      });
}

void Telemetry::publish_metrics() {
  publishing_ = writer_->run([file = settings_.metrics_file,
                              text = metrics_text()] { return replace_file(file, text, 0644); },
                             [this](const Result<>& written) {
                               if (!written) log("--metrics-file: {}", written.error().message);
                               publishing_ =
                                   loop_.after(kPublishInterval, [this] { publish_metrics(); });
                             });
}

}  // namespace brood::telemetry
