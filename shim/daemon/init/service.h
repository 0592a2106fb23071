// A service: starts a run of it, and another when that ends.
#pragma once

#include "shim/daemon/init/service_run.h"
#include "shim/daemon/init/unit.h"

namespace brood::init {

class Service final : public Unit {
 public:
  using Launched = std::function<void(Result<std::unique_ptr<ServiceRun>>)>;
  // Makes a run, as soon as that is due but never at once.
  using Launcher =
      std::function<events::Subscription(const ServiceConfig&, ServiceRun::Observer, Launched)>;

  Service(events::Loop& loop, ServiceConfig config, Launcher launcher)
      : loop_(loop), config_(std::move(config)), launcher_(std::move(launcher)) {}

  const ServiceConfig& config() const { return config_; }
  // For its next run.
  void reconfigure(ServiceConfig config) { config_ = std::move(config); }
  pid_t pid() const { return run_ ? run_->pid() : 0; }

  const std::string& name() const override { return config_.name; }
  const Supervision& supervision() const override { return config_.supervision; }
  std::string_view tied_to() const override;
  void start() override;
  void stop() override;
  void restart() override;

  // Starts it, and leaves it stopped when it exits.
  void start_once();
  // Cuts short the wait before a restart.
  void hurry();
  void kill();

 private:
  void launch();
  void on_ended(const Result<>& outcome);
  events::Clock::duration next_delay(events::Clock::duration lived);

  events::Loop& loop_;
  ServiceConfig config_;
  Launcher launcher_;
  std::unique_ptr<ServiceRun> run_;
  events::Subscription pending_;  // its launch, or the time of its restart
  events::Clock::time_point launched_;
  bool again_ = false;  // once it has stopped
  bool once_ = false;
  int quick_deaths_ = 0;
};

}  // namespace brood::init
