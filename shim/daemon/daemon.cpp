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
#include "base/paths.h"
#include "shim/daemon/server/listener.h"
#include "shim/daemon/server/server.h"
#include "shim/daemon/server/service_manager.h"
#include "shim/daemon/server/zygote_sockets.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/outbound.h"

namespace brood::daemon {
namespace {

using namespace std::chrono_literals;

// How long each stage of shutting down may take, after the jobs have had their time to finish.
constexpr auto kShutdownPatience = 2s;
// A little longer than a service has between SIGTERM and SIGKILL.
constexpr auto kServicePatience = 4s;

// Takes every descriptor that the host allows, and shares them out.
Result<Server::Capacity> claim_capacity() {
  constexpr size_t kDescriptorsPerJob = 12;
  constexpr size_t kDescriptorsPerIdleTenant = 20;
  rlimit files{};
  TRY(check(getrlimit(RLIMIT_NOFILE, &files), "read the limit on open files"));
  files.rlim_cur = files.rlim_max;
  TRY(check(setrlimit(RLIMIT_NOFILE, &files), "raise the limit on open files"));
  return Server::Capacity{
      .jobs = std::clamp<size_t>(files.rlim_max / 4 * 3 / kDescriptorsPerJob, 1, 4096),
      .connections = std::clamp<size_t>(files.rlim_max / 8, 4, 4096),
      .idle_tenants = std::clamp<size_t>(files.rlim_max / 16 / kDescriptorsPerIdleTenant, 1, 256)};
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
    if (!one_shot_) drop_lines_that_are_not_read();
    TRY(set_up());
    Result<> served = core_->loop->run_until(
        [this] { return stop_signals_ > 0 || failure_ || (one_shot_ && !server_->has_clients()); });
    shut_down();
    return failure_ ? Failure(*failure_) : served;
  }

 private:
  Result<> set_up() {
    CheckedConfig checked = TRY(load_config(settings_.config_path, settings_.properties));
    config_ = checked.config;
    for (const std::string& warning : config_.warnings) log_line(warning);
    Server::Capacity capacity = TRY(claim_capacity());
    signals_ = TRY(claim_signals());
    umask(022);
    host::Platform platform = TRY(host::Platform::settle(settings_.waived));
    TRY(platform.check_config(config_));
    // Tenants' file systems are mounted here, and so go away with the daemon however it ends.
    TRY(sandbox::unshare_mounts());

    core_ = TRY(pool::Core::make(std::move(platform)));
    signal_watch_ =
        TRY(core_->loop->watch(signals_.get(), EPOLLIN, [this](uint32_t) { on_signal(); }));
    if (!one_shot_) TRY(listen(checked));
    tenants_ = TRY(jobs::Tenants::make(*core_, config_, settings_.state_folder,
                                       one_shot_ ? state::Holder::kOneShot : state::Holder::kDaemon,
                                       capacity.idle_tenants));
    TRY(make_supervisor());
    Server::Controls controls{*supervisor_,
                              [this](Reloader::Done done) { return reload(std::move(done)); }};
    server_ = std::make_unique<Server>(*core_, config_, zygotes_, *tenants_, controls, capacity,
                                       one_shot_);
    TRY(server_->start_telemetry(settings_.telemetry));
    boot(std::move(checked));
    if (one_shot_) {
      TRY(set_nonblocking(settings_.only_client.get()));
      server_->accept(std::move(settings_.only_client));
    }
    return {};
  }

  // Credentials decide who is served. The mode only keeps others away where none could be.
  static mode_t socket_mode(const Config& config) {
    auto has_peers = [](const TenantConfig* tenant) { return !tenant->peers.empty(); };
    return std::ranges::any_of(config.tenant_sections(), has_peers) ? 0666 : 0600;
  }

  Result<> listen(const CheckedConfig& checked) {
    // Services are told the path, and have working directories of their own.
    std::string& path = settings_.socket_path;
    if (!path.starts_with('/')) path = join_path(TRY(current_directory()), path);
    listener_ =
        TRY(Listener::adopt_or_open(*core_->loop, path, socket_mode(config_),
                                    [this](Fd socket) { server_->accept(std::move(socket)); }));
    zygote_sockets_.emplace(*core_->loop, parent_of(path), [this](Fd socket, const auto& zygote) {
      server_->accept(std::move(socket), zygote);
    });
    return zygote_sockets_->configure(checked);
  }

  Result<> make_supervisor() {
    // A one-shot job has no config, and so nothing for such a thread to do.
    if (!one_shot_) init_worker_ = TRY(events::Worker::make(*core_->loop, "brood-init"));
    events::Worker& worker = one_shot_ ? *core_->lookup_worker : *init_worker_;
    supervisor_ = std::make_unique<init::Supervisor>(
        *core_, worker,
        init::Supervisor::Setup{settings_.socket_path, settings_.properties,
                                [this](Error fatal) { failure_ = std::move(fatal); }});
    reloader_ = std::make_unique<Reloader>(
        *core_, worker,
        Reloader::Setup{settings_.config_path, *tenants_, supervisor_->properties(), zygotes_,
                        [this](Generation& next) { return swap_in(next); }});
    return {};
  }

  void boot(CheckedConfig checked) {
    Generation::Setup setup{*tenants_, one_shot_,
                            [this](const Result<>& outcome) { on_zygotes_up(outcome); }};
    first_ = std::make_unique<Generation>(*core_, std::move(checked), std::move(setup));
    zygotes_ = std::move(first_->zygotes);
    supervisor_->configure(config_, zygotes_);
    supervisor_->boot();
  }

  void on_zygotes_up(const Result<>& outcome) {
    first_ = nullptr;
    if (!outcome) failure_ = outcome.error();
    if (failure_ || server_->state() == Server::State::kDraining) return;
    server_->set_state(Server::State::kReady);
    supervisor_->on_zygotes_up();
    if (!one_shot_) log("ready on {}", settings_.socket_path);
    if (!one_shot_) notify_manager("READY=1");
  }

  events::Subscription reload(Reloader::Done done) {
    if (server_ && server_->state() == Server::State::kReady) {
      reloader_->reload();
      return reloader_->when_done(std::move(done));
    }
    Failure refusal = fail("cannot reload while the daemon is starting or shutting down");
    log_line(refusal.value().message);
    return core_->loop->after({}, [=] { done(refusal); });
  }

  Result<> swap_in(Generation& next) {
    TRY(core_->check_config(next.checked.config));
    TRY(zygote_sockets_->configure(next.checked));
    if (Result<> set = listener_->set_mode(socket_mode(next.checked.config)); !set) {
      log_line(set.error().message);
    }
    config_ = next.checked.config;
    // An old zygote lasts until the last request that holds it has ended.
    for (auto& [name, zygote] : zygotes_) zygote->retire();
    zygotes_.swap(next.zygotes);
    tenants_->reconfigure();
    server_->follow_reload();
    supervisor_->configure(config_, zygotes_);
    for (auto& [name, zygote] : zygotes_) {
      bool is_stopped = zygote->state() == pool::ZygoteHandle::State::kStopped;
      if (zygote->config().owner && !is_stopped) zygote->start();
    }
    return {};
  }

  void on_signal() {
    signalfd_siginfo signal{};
    if (read(signals_.get(), &signal, sizeof signal) <= 0) return;
    if (signal.ssi_signo == SIGCHLD) {
      return core_->children.on_signal(*core_->loop, static_cast<pid_t>(signal.ssi_pid));
    }
    if (signal.ssi_signo == SIGHUP && !one_shot_) return void(reload([](const auto&) {}));
    ++stop_signals_;
  }

  void wait_for(const std::function<bool()>& done, Duration patience) {
    bool expired = false;
    events::Subscription timer = core_->loop->after(patience, [&] { expired = true; });
    (void)core_->loop->run_until([&] { return expired || done(); });
  }

  void shut_down() {
    if (!one_shot_) notify_manager("STOPPING=1");
    server_->set_state(Server::State::kDraining);
    listener_ = nullptr;
    zygote_sockets_.reset();
    reloader_->cancel(Error{"the daemon is shutting down"});
    supervisor_->halt();
    server_->stop_unready_zygotes();
    if (!failure_ && !one_shot_) {
      wait_for([this] { return !server_->has_jobs() || stop_signals_ > 1; }, settings_.drain_time);
    }
    server_->cancel_jobs("the daemon is shutting down");
    wait_for([this] { return !server_->has_jobs() && !server_->has_unsent_replies(); },
             kShutdownPatience);
    // Only now, since a job goes with the service that sent it.
    supervisor_->stop_services(false);
    wait_for([this] { return supervisor_->is_quiet() || stop_signals_ > 1; }, kServicePatience);
    supervisor_->stop_services(true);
    wait_for([this] { return supervisor_->is_quiet(); }, kShutdownPatience);
    for (auto& [name, zygote] : zygotes_) zygote->stop();
    server_ = nullptr;
    first_ = nullptr;
    core_->builder->stop();
    wait_for([this] { return core_->janitor->idle() && !has_children(); }, kShutdownPatience);
    // A gateway outlives its sandbox, to deliver what its job has sent.
    wait_for([this] { return !has_children() || stop_signals_ > 1; },
             sandbox::outbound::kLongestLinger);
  }

  Settings settings_;
  bool one_shot_;
  Config config_;
  int stop_signals_ = 0;
  std::optional<Error> failure_;

  Fd signals_;
  std::unique_ptr<pool::Core> core_;
  events::Subscription signal_watch_;
  std::unique_ptr<jobs::Tenants> tenants_;
  std::unique_ptr<events::Worker> init_worker_;
  pool::Zygotes zygotes_;
  std::unique_ptr<Generation> first_;  // until it is up
  std::unique_ptr<init::Supervisor> supervisor_;
  std::unique_ptr<Reloader> reloader_;
  std::unique_ptr<Server> server_;
  std::unique_ptr<Listener> listener_;
  std::optional<ZygoteSockets> zygote_sockets_;
};

}  // namespace

Result<> serve(Settings settings) { return Daemon(std::move(settings)).run(); }

}  // namespace brood::daemon
