// The daemon's handle on one zygote: starts it, builds its root template, and restarts it.
//
//   launcher ─▶ preload ─▶ root template ─▶ first spare ─▶ ready
#pragma once

#include <functional>
#include <string>

#include "policy/config.h"
#include "shim/events/link.h"
#include "shim/pool/pool.h"

namespace brood::pool {

class Zygote {
 public:
  enum class State : uint8_t { kStopped, kStarting, kReady, kRestarting };

  struct Setup {
    ZygoteConfig config;
    std::string hidden_folder;  // the tenants' storage, if there is any yet
    // For a single job: no spare is made until it is asked for, and its shape is left open.
    bool one_shot = false;
    // Told how the first start went. If that fails, the zygote stays stopped.
    std::function<void(Result<>)> on_first_start;
  };

  Zygote(Host& host, Setup setup);

  void start();
  void stop();

  // Calls `then` once the zygote has preloaded, which settles blueprint() and shared_paths(), or
  // with the reason why it could not.
  [[nodiscard]] events::Subscription when_preloaded(std::function<void(Result<>)> then);

  const ZygoteConfig& config() const { return setup_.config; }
  Pool& pool() { return pool_; }
  State state() const { return state_; }
  pid_t pid() const { return pid_; }
  Duration preload_time() const { return preload_time_; }
  const SharedBlueprint& blueprint() const { return blueprint_; }
  const std::vector<std::string>& shared_paths() const { return shared_paths_; }

  uint64_t warm_jobs = 0;
  uint64_t cold_jobs = 0;

 private:
  Result<> launch();
  void on_message(message::FromZygote news);
  void draw_blueprint();
  Result<> build_template(plan::Blueprint blueprint);
  void open_pool(SharedBlueprint blueprint);
  void on_proven(Result<> outcome);
  void abandon(const std::string& cause);
  void on_gone(const std::string& ending);
  std::string subject() const;

  Host& host_;
  Setup setup_;
  State state_ = State::kStopped;
  Pool pool_;

  pid_t pid_ = 0;
  events::Link<message::FromZygote, message::ToZygote> link_;
  events::Subscription exit_watch_;
  std::optional<uint64_t> entry_;  // the preload entry that it is loading
  std::string failure_;            // the first cause of its coming death
  events::Clock::time_point started_;
  Duration preload_time_{};
  int quick_deaths_ = 0;

  std::vector<std::string> shared_paths_;
  SharedBlueprint blueprint_;
  KeeperLink template_link_;
  events::Subscription pending_;  // the blueprint being drawn, or the time of the restart
  events::FairQueue<std::function<void(Result<>)>> waiting_;
};

std::string_view to_string(Zygote::State state);

}  // namespace brood::pool
