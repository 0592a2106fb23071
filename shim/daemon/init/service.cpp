#include "shim/daemon/init/service.h"

#include "base/log.h"
#include "base/text.h"

namespace brood::init {
namespace {

using namespace std::chrono_literals;
using events::Clock;

// Each death of a service that had not lived this long doubles the wait before its restart.
constexpr auto kSettledAfter = 10s;
constexpr auto kFirstBackoff = 100ms;
constexpr int kMostDoublings = 8;

// An exit this soon is put down to whatever started the service, so that a cycle through it shows.
constexpr auto kPromptExit = 1s;

}  // namespace

std::string_view Service::tied_to() const {
  return config_.supervision.critical ? std::string_view(config_.zygote) : "";
}

void Service::start() {
  if (state() == State::kStopping) again_ = true;
  if (state() == State::kStopped) launch();
}

void Service::start_once() {
  once_ = true;
  start();
}

void Service::hurry() {
  quick_deaths_ = 0;
  if (state() == State::kRestarting) launch();
}

void Service::stop() {
  again_ = false;
  pending_ = {};
  failure_.clear();
  if (!run_) return set_state(State::kStopped);
  if (state() == State::kStopping) return;
  run_->terminate();
  set_state(State::kStopping);
}

void Service::kill() {
  stop();
  if (run_) run_->kill();
}

void Service::restart() {
  if (state() == State::kRestarting) return;
  if (run_) stop();
  start();
}

void Service::launch() {
  launched_ = Clock::now();
  failure_.clear();
  ServiceRun::Observer observer{[this] {
                                  if (state() == State::kStarting) set_state(State::kRunning);
                                },
                                [this](const Result<>& outcome) { on_ended(outcome); }};
  pending_ = launcher_(config_, observer, [this](Result<std::unique_ptr<ServiceRun>> run) {
    if (!run) return on_ended(Failure(run.error()));
    run_ = std::move(*run);
  });
  set_state(State::kStarting);
}

void Service::on_ended(const Result<>& outcome) {
  run_ = nullptr;
  Clock::duration delay{};
  if (state() == State::kStopping) {
    once_ = once_ && again_;
    if (!std::exchange(again_, false)) return set_state(State::kStopped);
  } else {
    Clock::duration lived = Clock::now() - launched_;
    cause = lived < kPromptExit ? Cause{cause.runs} : Cause{};
    std::string ending = fmt::format("{}: service {}: {}", config_.where.str(), name(),
                                     outcome ? "it exited" : outcome.error().message);
    if (std::exchange(once_, false) || config_.supervision.oneshot) {
      if (!outcome) log_line(failure_ = printable(ending, 2000));
      disabled = true;
      return set_state(State::kStopped);
    }
    failure_ = printable(ending, 2000);
    delay = next_delay(lived);
    log("{}; restarting it in {}", failure_,
        brood::to_string(Duration(std::chrono::ceil<std::chrono::milliseconds>(delay))));
  }
  pending_ = loop_.after(delay, [this] {
    if (!failure_.empty()) cause = {};
    launch();
  });
  set_state(State::kRestarting);
}

Clock::duration Service::next_delay(Clock::duration lived) {
  if (const std::optional<Duration>& period = config_.supervision.restart_period) {
    return std::max<Clock::duration>(*period - lived, kFirstBackoff);
  }
  if (lived > kSettledAfter) quick_deaths_ = 0;
  Clock::duration delay = kFirstBackoff * (1 << quick_deaths_);
  quick_deaths_ = std::min(quick_deaths_ + 1, kMostDoublings);
  return delay;
}

}  // namespace brood::init
