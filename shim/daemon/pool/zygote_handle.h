// The daemon's handle on one zygote: its state, its pool, and the requests that wait for it. How
// its process comes to be is up to TrustedZygote and OwnedZygote.
#pragma once

#include <functional>
#include <string>

#include "policy/config.h"
#include "shim/daemon/events/link.h"
#include "shim/daemon/pool/pool.h"
#include "shim/daemon/pool/zygote_command.h"

namespace brood::pool {

using ZygoteLink = events::Link<message::FromZygote, message::ToZygote>;

class ZygoteHandle {
 public:
  // A lazy zygote preloads when it is next needed. Only an owned one is ever failed: it then
  // refuses requests for a while, with the cause.
  enum class State : uint8_t { kStopped, kStarting, kReady, kRestarting, kLazy, kFailed };

  ZygoteHandle(const ZygoteHandle&) = delete;
  ZygoteHandle& operator=(const ZygoteHandle&) = delete;
  virtual ~ZygoteHandle() = default;

  // Jobs that are running go on through all of these. Requests that wait fail only at a stop.
  virtual void start() = 0;
  virtual void stop() = 0;
  virtual void restart() = 0;
  // Has a lazy zygote preload.
  virtual void wake() = 0;
  // Another has taken its place. It serves the requests that it has, and ends with the last.
  virtual void retire() { pool_.retire(); }
  // Calls `on_change` after each change of state. There is one observer at a time.
  [[nodiscard]] events::Subscription observe(std::function<void()> on_change);

  // Calls `then`, later, once the zygote has preloaded, which settles blueprint() and paths_for(),
  // or with the reason why it could not.
  [[nodiscard]] events::Subscription when_preloaded(std::function<void(Result<>)> then);

  // Called for each job, once its names are looked up. It may refuse the job, or change its filter.
  virtual Result<> accept(const Description& /*job*/, plan::Resolved& /*resolved*/) { return {}; }
  virtual Result<> fork_guardian(Fd channel) const = 0;

  const ZygoteConfig& config() const { return config_; }
  Pool& pool() { return pool_; }
  State state() const { return state_; }
  virtual pid_t pid() const = 0;
  Duration preload_time() const { return preload_time_; }
  const SharedBlueprint& blueprint() const { return blueprint_; }
  const std::shared_ptr<plan::Resolver>& resolver() const { return resolver_; }
  const ColdCommand& cold_command() const { return cold_command_; }
  // The host's files that all of its jobs see, and those that this one must.
  const std::vector<std::string>& shared_paths() const { return shared_paths_; }
  std::vector<std::string> paths_for(const Description& job) const;
  // Why it is stopped, failed or restarting, unless that was asked for.
  const std::string& last_failure() const { return last_failure_; }

  uint64_t warm_jobs = 0;
  uint64_t cold_jobs = 0;

 protected:
  using Drawn = std::function<void(Result<SharedBlueprint>)>;

  ZygoteHandle(Core& core, ZygoteConfig config, std::shared_ptr<plan::Resolver> resolver);

  // Draws the blueprint of jobs with this description, and builds its root's template if asked to.
  // Closing `template_link_` and ending `pending_` calls that off.
  void draw_blueprint(const Description& description, bool with_template, Drawn then);
  // What to tell of a loss, now that it is known what jobs see.
  bool is_real(const message::Loss& loss) const;

  void set_state(State state);
  bool is_needed() const { return !waiting_.empty() || pool_.has_waiting(); }
  void answer_waiting();
  void fail_waiting(const std::string& cause);
  // "jobs.rc:4: zygote py: preload numpy"
  std::string subject(std::optional<uint64_t> entry) const;

  Core& core_;
  Pool pool_;
  ZygoteLink link_;
  std::vector<std::string> shared_paths_;
  ColdCommand cold_command_;
  SharedBlueprint blueprint_;  // null until it has preloaded
  KeeperLink template_link_;
  events::Subscription pending_;   // whatever its start is waiting for
  std::optional<uint64_t> entry_;  // the preload entry that it is loading
  events::Clock::time_point started_;
  Duration preload_time_{};
  std::string last_failure_;

 private:
  // Told how the first spare went, which shows whether the zygote can serve at all.
  virtual void on_proven(Result<> outcome) = 0;
  virtual std::unique_ptr<SandboxHandle> make_sandbox(SandboxHandle::Setup setup) = 0;

  Result<> build_template(plan::Blueprint drawn, const Drawn& then);

  ZygoteConfig config_;
  std::shared_ptr<plan::Resolver> resolver_;
  State state_ = State::kStarting;
  std::function<void()> on_change_;
  events::FairQueue<std::function<void(Result<>)>> waiting_;
  events::Subscription answering_;
};

using Zygotes = std::map<std::string, std::shared_ptr<ZygoteHandle>, std::less<>>;

std::string_view to_string(ZygoteHandle::State state);

}  // namespace brood::pool
