// A zygote that preloads the operator's code. The daemon believes what it says, and restarts it.
//
//   launcher, or a fork of its parent ─▶ (lazy) ─▶ preload ─▶ root template ─▶ first spare ─▶ ready
#pragma once

#include "shim/daemon/pool/zygote_handle.h"

namespace brood::pool {

class TrustedZygote final : public ZygoteHandle {
 public:
  struct Setup {
    std::string hidden_folder;  // the tenants' storage, if there is any yet
    // For a single job: no spare is made until it is asked for, and its shape is left open.
    bool one_shot = false;
    // Told how the first start went. If that fails, the zygote stays stopped.
    std::function<void(Result<>)> on_first_start;
    std::shared_ptr<TrustedZygote> parent;
  };

  // It counts as starting from now, though nothing happens until it is started or needed.
  TrustedZygote(Core& core, ZygoteConfig config, std::shared_ptr<plan::Resolver> resolver,
                Setup setup)
      : ZygoteHandle(core, std::move(config), std::move(resolver)), setup_(std::move(setup)) {}
  ~TrustedZygote() override { kill_process(); }

  void start() override;
  void stop() override;
  void restart() override;
  void wake() override;
  Result<> fork_guardian(Fd channel) const override;
  pid_t pid() const override { return pid_; }

  // Calls `then` when the present process has gone.
  [[nodiscard]] events::Subscription when_gone(std::function<void()> then) {
    return mourners_.push("", std::move(then));
  }

 private:
  enum class Course : uint8_t {
    kUntouched,  // nobody has started, stopped or needed it yet
    kOwn,        // a death is its own doing
    kDismissed,  // its coming death was asked for
  };
  using Forked = std::function<void(message::ZygoteForked)>;

  void on_proven(Result<> outcome) override;
  std::unique_ptr<SandboxHandle> make_sandbox(SandboxHandle::Setup setup) override {
    return std::make_unique<SandboxHandle>(std::move(setup));
  }

  void begin(bool needed = false);
  Result<> launch();
  Result<Fd> open_link();
  Result<> fork_from_parent(const std::string& folder);
  void watch_process(pid_t pid, pid_t parent);
  void adopt_successor(message::Succeeded successor);
  void send_welcome();
  void kill_process();
  void withdraw();
  void on_message(message::FromZygote news);
  void on_preloaded(message::Preloaded news);
  void open_pool(SharedBlueprint blueprint, const std::vector<message::Loss>& losses);
  void abandon(const std::string& cause);
  void on_gone(const std::string& ending);
  void restart_after_death(const std::string& cause);
  void warn(const std::string& text, std::optional<uint64_t> entry) const;

  Setup setup_;
  Course course_ = Course::kUntouched;
  pid_t pid_ = 0;
  Fd pidfd_;
  std::optional<message::Welcome> welcome_;  // until it is sent, which lets the zygote preload
  events::Subscription exit_watch_;
  std::string failure_;  // the first cause of its coming death
  int quick_deaths_ = 0;

  uint64_t serial_ = 0;
  std::map<uint64_t, Forked> forking_;  // child zygotes whose pids are yet to come
  events::FairQueue<std::function<void()>> mourners_;
};

}  // namespace brood::pool
