// The daemon's handle on one zygote: starts it, builds its root template, and restarts it.
//
//   launcher, or a fork of its parent ─▶ (lazy) ─▶ preload ─▶ root template ─▶ first spare ─▶ ready
#pragma once

#include <functional>
#include <string>

#include "policy/config.h"
#include "shim/daemon/events/link.h"
#include "shim/daemon/pool/pool.h"
#include "shim/daemon/pool/zygote_command.h"

namespace brood::pool {

class ZygoteHandle {
 public:
  enum class State : uint8_t { kStopped, kStarting, kReady, kRestarting, kLazy };

  struct Setup {
    ZygoteConfig config;
    std::string hidden_folder;  // the tenants' storage, if there is any yet
    // For a single job: no spare is made until it is asked for, and its shape is left open.
    bool one_shot = false;
    // Told how the first start went. If that fails, the zygote stays stopped.
    std::function<void(Result<>)> on_first_start;
    std::shared_ptr<plan::Resolver> resolver;
    std::shared_ptr<ZygoteHandle> parent;
  };

  // It counts as starting from now, though nothing happens until it is started or needed.
  ZygoteHandle(Core& core, Setup setup);
  ZygoteHandle(const ZygoteHandle&) = delete;
  ZygoteHandle& operator=(const ZygoteHandle&) = delete;
  ~ZygoteHandle() { kill_process(); }

  // Jobs that are running go on through all of these. Requests that wait fail only at a stop.
  void start();
  void stop();
  void restart();
  // Has a lazy zygote preload.
  void wake();
  // Calls `on_change` after each change of state. There is one observer at a time.
  [[nodiscard]] events::Subscription observe(std::function<void()> on_change);

  // Calls `then`, later, once the zygote has preloaded, which settles blueprint() and paths_for(),
  // or with the reason why it could not.
  [[nodiscard]] events::Subscription when_preloaded(std::function<void(Result<>)> then);

  Result<> fork_guardian(Fd channel) const;

  const ZygoteConfig& config() const { return setup_.config; }
  Pool& pool() { return pool_; }
  State state() const { return state_; }
  pid_t pid() const { return pid_; }
  Duration preload_time() const { return preload_time_; }
  const SharedBlueprint& blueprint() const { return blueprint_; }
  const std::shared_ptr<plan::Resolver>& resolver() const { return setup_.resolver; }
  const ColdCommand& cold_command() const { return cold_command_; }
  // The host's files that such a job must see.
  std::vector<std::string> paths_for(const Description& job) const;
  // Why it is stopped or restarting, unless that was asked for.
  const std::string& last_failure() const { return last_failure_; }

  uint64_t warm_jobs = 0;
  uint64_t cold_jobs = 0;

 private:
  using Forked = std::function<void(message::ZygoteForked)>;

  void begin();
  Result<> launch();
  Result<Fd> open_link();
  Result<> fork_from_parent(const std::string& folder);
  void watch_process(pid_t pid, pid_t parent);
  void adopt_successor(message::Succeeded successor);
  void send_welcome();
  void kill_process();
  void withdraw();
  void set_state(State state);
  void answer_waiting();
  void fail_waiting(const std::string& cause);
  void on_message(message::FromZygote news);
  void on_preloaded(message::Preloaded news);
  void draw_blueprint();
  Result<> build_template(plan::Blueprint blueprint);
  void open_pool(SharedBlueprint blueprint);
  void on_proven(Result<> outcome);
  void abandon(const std::string& cause);
  void on_gone(const std::string& ending);
  void warn(const std::string& text, std::optional<uint64_t> entry) const;
  std::string subject(std::optional<uint64_t> entry) const;

  Core& core_;
  Setup setup_;
  State state_ = State::kStarting;
  bool begun_ = false;
  bool woken_ = false;
  bool ordered_ = false;  // its coming death was asked for
  std::function<void()> on_change_;
  Pool pool_;

  pid_t pid_ = 0;
  Fd pidfd_;
  std::optional<message::Welcome> welcome_;  // until it is sent, which lets the zygote preload
  ColdCommand cold_command_;
  events::Link<message::FromZygote, message::ToZygote> link_;
  events::Subscription exit_watch_;
  std::optional<uint64_t> entry_;  // the preload entry that it is loading
  std::string failure_;            // the first cause of its coming death
  std::string last_failure_;
  events::Clock::time_point started_;
  Duration preload_time_{};
  int quick_deaths_ = 0;

  std::vector<std::string> shared_paths_;
  std::vector<message::Loss> losses_;  // to be told of once the blueprint is drawn
  SharedBlueprint blueprint_;
  KeeperLink template_link_;
  events::Subscription
      pending_;  // its parent, the blueprint being drawn, or the time of the restart
  events::Subscription answering_;
  uint64_t serial_ = 0;
  std::map<uint64_t, Forked> forking_;  // child zygotes whose pids are yet to come
  events::FairQueue<std::function<void(Result<>)>> waiting_;
};

using Zygotes = std::map<std::string, std::shared_ptr<ZygoteHandle>, std::less<>>;

std::string_view to_string(ZygoteHandle::State state);

}  // namespace brood::pool
