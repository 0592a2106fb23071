// A zygote that preloads a tenant's code. It lives in an Enclosure, and the daemon believes nothing
// that it says. Nobody but its owner ever waits for it.
//
//   lazy ─▶ its owner's storage ─▶ its host ─▶ root template ─▶ enclosure ─▶ preload ─▶ first spare
//     ▲                                                                                     │
//     └───────────── idle, or dead; or failed, and a pause is over ◀──────────── ready ◀────┘
#pragma once

#include "shim/daemon/pool/enclosure.h"
#include "shim/daemon/pool/trusted_zygote.h"
#include "shim/daemon/pool/zygote_output.h"

namespace brood::pool {

class OwnedZygote final : public ZygoteHandle {
 public:
  using Opened = std::function<void(Result<Owner>)>;

  struct Setup {
    TenantConfig tenant;                  // the owner's section, or an empty one
    std::shared_ptr<TrustedZygote> host;  // its parent, or else the zygote `exec`
    // Calls back later. It is called as the zygote begins to start.
    std::function<events::Subscription(Opened)> open_owner;
  };

  OwnedZygote(Core& core, ZygoteConfig config, std::shared_ptr<plan::Resolver> resolver,
              Setup setup);
  ~OwnedZygote() override;

  void start() override;
  void stop() override;
  void restart() override;
  void wake() override;
  void retire() override;
  // Stops it until it is next needed, unless a request is waiting for it. Returns whether it did.
  bool rest();

  Result<> accept(const Description& job, plan::Resolved& resolved) override;
  Result<> fork_guardian(Fd channel) const override;
  pid_t pid() const override { return enclosure_ ? enclosure_->zygote_pid() : 0; }

  bool is_running() const { return state() == State::kStarting || state() == State::kReady; }
  events::Clock::time_point last_used() const { return last_used_; }
  const ZygoteOutput& output() const { return output_; }

 private:
  void on_proven(Result<> outcome) override;
  std::unique_ptr<SandboxHandle> make_sandbox(SandboxHandle::Setup setup) override;

  void begin();
  Result<> plan_root(Owner owner);
  Result<> enclose(Owner owner, const plan::Blueprint& drawn);
  Result<sandbox::Launch> plan_launch(const Owner& owner, const plan::Blueprint& own);
  void on_launched(Fd channel);
  void on_message(message::FromZygote news);
  Result<> on_preloaded(const message::Preloaded& news);
  void on_ended(const std::string& cause, std::optional<events::Exit> exit);
  void give_up(const std::string& cause);
  void withdraw();
  void watch_idleness();

  Setup setup_;
  Description allowed_;  // what its jobs get
  cgroups::Limits limits_;
  Duration preload_timeout_;
  std::optional<Duration> idle_timeout_;
  ZygoteOutput output_;

  ZygoteCommand command_;
  Owner owner_;               // until the enclosure takes it
  SharedBlueprint for_jobs_;  // it becomes the blueprint once the zygote has preloaded
  std::shared_ptr<Enclosure> enclosure_;
  size_t messages_left_ = 0;
  std::string last_words_;  // why it says that it is about to exit
  events::Subscription deadline_;
  events::Subscription host_watch_;

  int failures_ = 0;  // in a row
  uint64_t jobs_at_start_ = 0;
  events::Clock::time_point paused_until_;
  events::Clock::time_point last_used_;
};

}  // namespace brood::pool
