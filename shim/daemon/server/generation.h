// One config, and the zygotes that were started from it. A reload makes the next generation beside
// the present one, and swaps them only once it has proved itself.
#pragma once

#include <functional>

#include "shim/daemon/events/fair_queue.h"
#include "shim/daemon/jobs/owners.h"
#include "shim/daemon/server/check.h"

namespace brood::daemon {

class Generation {
 public:
  struct Setup {
    jobs::Tenants& tenants;
    bool one_shot = false;
    // Once, and never from within a call: every trusted zygote is up, or one has failed.
    std::function<void(Result<>)> on_up;
  };

  // Starts no zygote. Those that are `disabled` are stopped, or else each one as in `present`.
  Generation(pool::Core& core, CheckedConfig checked, Setup setup,
             const pool::Zygotes& present = {});

  CheckedConfig checked;
  pool::Zygotes zygotes;

 private:
  void on_zygote_started(const Result<>& outcome);

  events::Loop& loop_;
  std::function<void(Result<>)> on_up_;
  size_t starting_;
  events::Subscription reporting_;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

class Reloader {
 public:
  // Told the new config's warnings.
  using Done = std::function<void(const Result<std::vector<std::string>>&)>;

  struct Setup {
    std::string path;  // empty for a daemon without a config
    jobs::Tenants& tenants;
    const Properties& properties;
    const pool::Zygotes& present;
    // Puts the generation into service, or changes nothing.
    std::function<Result<>(Generation&)> swap_in;
  };

  Reloader(pool::Core& core, events::Worker& worker, Setup setup)
      : core_(core), worker_(worker), setup_(std::move(setup)) {}

  // One that is under way starts over, so a preload that hangs can be mended by the next.
  void reload();
  [[nodiscard]] events::Subscription when_done(Done done) {
    return waiting_.push("", std::move(done));
  }
  void cancel(const Error& cause);

 private:
  void start_zygotes(CheckedConfig checked);
  void finish(const Result<>& outcome);

  pool::Core& core_;
  events::Worker& worker_;
  Setup setup_;
  events::Subscription loading_;
  std::unique_ptr<Generation> next_;
  events::FairQueue<Done> waiting_;
};

}  // namespace brood::daemon
