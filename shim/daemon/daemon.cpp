#include "shim/daemon/daemon.h"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>

#include "base/files.h"
#include "base/log.h"
#include "shim/daemon/listener.h"
#include "shim/daemon/server.h"
#include "shim/daemon/service_manager.h"
#include "shim/sandbox/mounts.h"

namespace brood::daemon {
namespace {

using namespace std::chrono_literals;

// How long each stage of shutting down may take, after the jobs have had their time to finish.
constexpr auto kShutdownPatience = 2s;

// Takes every descriptor that the host allows, and shares them out.
Result<Server::Capacity> claim_capacity() {
  constexpr size_t kDescriptorsPerJob = 12;
  rlimit files{};
  TRY(check(getrlimit(RLIMIT_NOFILE, &files), "read the limit on open files"));
  files.rlim_cur = files.rlim_max;
  TRY(check(setrlimit(RLIMIT_NOFILE, &files), "raise the limit on open files"));
  return Server::Capacity{
      .jobs = std::clamp<size_t>(files.rlim_max / 4 * 3 / kDescriptorsPerJob, 1, 4096),
      .connections = std::clamp<size_t>(files.rlim_max / 8, 4, 4096)};
}

// Before any thread starts, so that all of them have the signals blocked.
Result<Fd> claim_signals() {
  signal(SIGPIPE, SIG_IGN);
  signal(SIGCHLD, SIG_DFL);
  sigset_t handled;
  sigemptyset(&handled);
  for (int number : {SIGCHLD, SIGTERM, SIGINT, SIGHUP}) sigaddset(&handled, number);
  TRY(check(sigprocmask(SIG_BLOCK, &handled, nullptr), "block signals"));
  TRY(check(prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0), "become a subreaper"));
  return own(signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK), "make a signalfd");
}

bool has_children() {
  siginfo_t ignored{};
  return waitid(P_ALL, 0, &ignored, WEXITED | WNOHANG | WNOWAIT) == 0;
}

class Daemon {
 public:
  explicit Daemon(Settings settings)
      : settings_(std::move(settings)), one_shot_(static_cast<bool>(settings_.only_client)) {}

  Result<> run() {
    TRY(set_up());
    Result<> served = host_->loop->run_until(
        [this] { return stop_signals_ > 0 || failure_ || (one_shot_ && !server_->has_clients()); });
    shut_down();
    return failure_ ? Failure(*failure_) : served;
  }

 private:
  Result<> set_up() {
    plan::Resolver resolver = TRY(resolve_config(settings_.config));
    Server::Capacity capacity = TRY(claim_capacity());
    signals_ = TRY(claim_signals());
    umask(022);
    platform::Platform platform = TRY(platform::Platform::settle(settings_.waived));
    TRY(platform.check_config(settings_.config));
    // Tenants' file systems are mounted here, and so go away with the daemon however it ends.
    TRY(sandbox::unshare_mounts());

    host_ = TRY(pool::Host::make(std::move(platform), std::move(resolver)));
    signal_watch_ =
        TRY(host_->loop->watch(signals_.get(), EPOLLIN, [this](uint32_t) { on_signal(); }));
    if (!one_shot_) TRY(listen());
    tenants_ =
        TRY(jobs::Tenants::make(*host_, settings_.config, settings_.state_folder,
                                one_shot_ ? state::Holder::kOneShot : state::Holder::kDaemon));
    server_ = std::make_unique<Server>(*host_, settings_.config, zygotes_, *tenants_, capacity,
                                       one_shot_);
    TRY(server_->start_telemetry(settings_.telemetry));
    start_zygotes();
    if (one_shot_) {
      TRY(set_nonblocking(settings_.only_client.get()));
      server_->accept(std::move(settings_.only_client));
    }
    return {};
  }

  // Credentials decide who is served. The mode only keeps others away where none could be.
  Result<> listen() {
    bool has_peers = std::ranges::any_of(
        settings_.config.tenants, [](const auto& tenant) { return !tenant.second.peers.empty(); });
    listener_ =
        TRY(Listener::adopt_or_open(*host_->loop, settings_.socket_path, has_peers ? 0666 : 0600,
                                    [this](Fd socket) { server_->accept(std::move(socket)); }));
    return {};
  }

  void start_zygotes() {
    starting_ = settings_.config.zygotes.size();
    for (ZygoteConfig config : settings_.config.zygotes) {
      if (one_shot_) config.fewest_spares = config.most_spares = 0;
      std::string name = config.name;
      pool::Zygote::Setup setup{std::move(config), tenants_->storage_folder(), one_shot_,
                                [this](const Result<>& outcome) { on_zygote_started(outcome); }};
      zygotes_[name] = std::make_unique<pool::Zygote>(*host_, std::move(setup));
      zygotes_[name]->start();
    }
  }

  void on_zygote_started(const Result<>& outcome) {
    if (!outcome && !failure_) failure_ = outcome.error();
    if (--starting_ > 0 || failure_ || stop_signals_ > 0) return;
    server_->set_state(Server::State::kReady);
    if (!one_shot_) log("ready on {}", settings_.socket_path);
    if (!one_shot_) notify_manager("READY=1");
  }

  void on_signal() {
    signalfd_siginfo signal{};
    if (read(signals_.get(), &signal, sizeof signal) <= 0) return;
    if (signal.ssi_signo == SIGCHLD) return host_->children.reap();
    ++stop_signals_;
  }

  void wait_for(const std::function<bool()>& done, Duration patience) {
    bool expired = false;
    events::Subscription timer = host_->loop->after(patience, [&] { expired = true; });
    (void)host_->loop->run_until([&] { return expired || done(); });
  }

  void shut_down() {
    if (!one_shot_) notify_manager("STOPPING=1");
    server_->set_state(Server::State::kDraining);
    listener_ = nullptr;
    if (!failure_ && !one_shot_) {
      wait_for([this] { return !server_->has_jobs() || stop_signals_ > 1; }, settings_.drain_time);
    }
    server_->cancel_jobs("the daemon is shutting down");
    wait_for([this] { return !server_->has_jobs() && !server_->has_unsent_replies(); },
             kShutdownPatience);
    for (auto& [name, zygote] : zygotes_) zygote->stop();
    server_ = nullptr;
    host_->builder->stop();
    wait_for([this] { return host_->janitor->idle() && !has_children(); }, kShutdownPatience);
  }

  Settings settings_;
  bool one_shot_;
  size_t starting_ = 0;
  int stop_signals_ = 0;
  std::optional<Error> failure_;

  Fd signals_;
  std::unique_ptr<pool::Host> host_;
  events::Subscription signal_watch_;
  std::unique_ptr<jobs::Tenants> tenants_;
  Zygotes zygotes_;
  std::unique_ptr<Server> server_;
  std::unique_ptr<Listener> listener_;
};

}  // namespace

Result<plan::Resolver> resolve_config(const Config& config) {
  plan::Resolver resolver;
  for (const ZygoteConfig& zygote : config.zygotes) {
    auto remember = [&](const TenantConfig* tenant) -> Result<> {
      Description allowed = allowance(zygote, tenant);
      TRY(resolver.remember(allowed));
      // Any request may narrow the default profile to this one.
      allowed.seccomp = "strict";
      return resolver.remember(allowed);
    };
    TRY(context(remember(nullptr), "{}: zygote {}", zygote.where.str(), zygote.name));
    for (const auto& [name, tenant] : config.tenants) {
      TRY(context(remember(&tenant), "{}: tenant {}", tenant.where.str(), name.str()));
    }
  }
  return resolver;
}

Result<> serve(Settings settings) { return Daemon(std::move(settings)).run(); }

}  // namespace brood::daemon
