#include "shim/daemon/pool/trusted_zygote.h"

#include <algorithm>
#include <csignal>

#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "policy/authorize.h"
#include "shim/daemon/pool/zygote_image.h"

namespace brood::pool {
namespace {

using namespace std::chrono_literals;

// A zygote that lived this long is restarted at once. Each earlier death doubles the wait.
constexpr auto kSettledAfter = 10s;
constexpr auto kFirstBackoff = 25ms;
constexpr int kMostDoublings = 8;

}  // namespace

void TrustedZygote::start() {
  if (course_ != Course::kUntouched && state() != State::kStopped) return;
  if (pid_ == 0) return begin();
  set_state(State::kStarting);  // once the last one has gone
}

void TrustedZygote::stop() {
  withdraw();
  set_state(State::kStopped);
  fail_waiting(fmt::format("zygote {} is stopped", config().name));
  if (auto report = std::exchange(setup_.on_first_start, nullptr)) report({});
}

void TrustedZygote::restart() {
  if (course_ == Course::kUntouched || state() == State::kStopped) return start();
  if (state() == State::kRestarting) return;
  withdraw();
  if (pid_ == 0) pending_ = core_.loop->after({}, [this] { begin(); });
  set_state(State::kRestarting);
}

// From here on, requests wait.
void TrustedZygote::withdraw() {
  course_ = pid_ != 0 ? Course::kDismissed : Course::kOwn;
  last_failure_.clear();
  pending_ = {};
  welcome_.reset();
  template_link_.close();
  if (pid_ == 0) link_.close();
  kill_process();
  blueprint_ = nullptr;
  pool_.close();
}

void TrustedZygote::kill_process() {
  if (pidfd_) (void)signal_pidfd(pidfd_.get(), SIGKILL);  // fails only if it is dead already
}

void TrustedZygote::wake() {
  if (course_ != Course::kUntouched && state() != State::kLazy) return;
  if (pid_ == 0) return begin(true);
  set_state(State::kStarting);
  send_welcome();
}

void TrustedZygote::begin(bool needed) {
  course_ = Course::kOwn;
  entry_.reset();
  failure_.clear();
  last_failure_.clear();
  started_ = events::Clock::now();
  set_state(config().lazy && !needed && !is_needed() ? State::kLazy : State::kStarting);
  // Later, so that no caller hears of a failure from within its own call.
  if (Result<> launched = launch(); !launched) {
    pending_ = core_.loop->after({}, [this, launched] { abandon(launched.error().message); });
  } else if (state() == State::kLazy) {
    if (auto report = std::exchange(setup_.on_first_start, nullptr)) report({});
  }
}

Result<> TrustedZygote::launch() {
  ZygoteCommand command = TRY(zygote_command(config()));
  command.exec.identity = {core_.ids.zygote, core_.ids.zygote};
  shared_paths_ = command.host_files;
  if (command.exec.makes_home) shared_paths_.emplace_back(sandbox::kZygoteHome);
  command.exec.hidden_folder = setup_.hidden_folder;
  if (setup_.one_shot) command.welcome.bounding_set = sandbox::kAllCapabilities;
  welcome_ = command.welcome;

  if (TrustedZygote* parent = setup_.parent.get()) {
    if (state() == State::kLazy) return {};  // a fork now would wake its parent
    parent->start();
    pending_ = parent->when_preloaded([this, parent, command](const Result<>& ready) {
      shared_paths_.insert(shared_paths_.end(), parent->shared_paths_.begin(),
                           parent->shared_paths_.end());
      cold_command_ = parent->cold_command_;
      cold_command_.add(config(), command);
      Result<> asked = ready.and_then([&] { return fork_from_parent(command.exec.folder); });
      if (!asked) abandon(asked.error().message);
    });
    return {};
  }
  cold_command_ = {};
  cold_command_.add(config(), command);
  Fd channel = TRY(open_link());
  TRY(link_.send(std::move(command.exec)));
  std::string launcher = TRY(helper_path("brood-launcher"));
  pid_t pid =
      TRY(spawn({.argv = {launcher}, .fds = {-1, STDERR_FILENO, STDERR_FILENO, channel.get()}}));
  pidfd_ = TRY(open_pidfd(pid));
  watch_process(pid, 0);
  if (state() == State::kStarting) send_welcome();
  return {};
}

// A zygote that closes its channel is of no more use. If it is exiting, its status is settled.
Result<Fd> TrustedZygote::open_link() {
  auto on_closed = [this] {
    if (failure_.empty()) failure_ = link_.why_closed("");
    kill_process();
    pool_.close();  // now, or requests would be refused for want of a fork until its exit is seen
  };
  return link_.open(*core_.loop, {[this](auto news) { on_message(std::move(news)); }, on_closed});
}

Result<> TrustedZygote::fork_from_parent(const std::string& folder) {
  TrustedZygote& parent = *setup_.parent;
  uint64_t serial = ++parent.serial_;
  Fd channel = TRY(open_link());
  // If the parent has just died, the handler hears of that.
  (void)parent.link_.send(message::ForkZygote{serial, std::move(channel), folder});
  parent.forking_[serial] = [this, &parent](message::ZygoteForked forked) {
    if (forked.pid == 0) return on_gone(describe_status(SIGKILL));
    link_.read_one();  // its pidfd. If that is lost, the link closes, and the child exits
    watch_process(forked.pid, parent.pid_);
    if (state() == State::kStarting) send_welcome();
  };
  pending_ = events::Subscription([&parent, serial] { parent.forking_.erase(serial); });
  return {};
}

void TrustedZygote::watch_process(pid_t pid, pid_t parent) {
  pid_ = pid;
  exit_watch_ = core_.children.watch(pid_, parent, [this](std::optional<events::Exit> exit) {
    pid_t dead = std::exchange(pid_, 0);
    pidfd_.reset();
    while (link_.read_one()) {
    }
    on_gone(describe_status(exit ? exit->status : SIGKILL));
    core_.children.adopt_from(dead);
  });
}

// Once the process that preloaded has gone, its successor is the daemon's own child.
void TrustedZygote::adopt_successor(message::Succeeded successor) {
  if (course_ == Course::kDismissed || !failure_.empty() || pid_ == 0) {
    (void)signal_pidfd(successor.pidfd.get(), SIGKILL);  // fails only if it is dead already
    return;
  }
  kill_process();
  pidfd_ = std::move(successor.pidfd);
  watch_process(successor.pid, 0);
}

void TrustedZygote::send_welcome() {
  started_ = events::Clock::now();
  if (!welcome_) return;
  Result<> sent = link_.send(*std::exchange(welcome_, std::nullopt));
  if (!sent && sent.error().code != EPIPE) abandon(sent.error().message);
}

Result<> TrustedZygote::fork_guardian(Fd channel) const {
  if (!blueprint_) return fail("zygote {} went away before it could fork", config().name);
  return context(link_.send(message::ForkGuardian{std::move(channel)}), "reach the zygote");
}

void TrustedZygote::on_message(message::FromZygote news) {
  auto remember = [this](const std::string& cause) {
    if (failure_.empty()) failure_ = printable(cause, 2000);
  };
  std::visit(
      Overloaded{
          [&](message::Exited& exited) { core_.children.deliver(exited.pid, exit_of(exited)); },
          [&](message::Forked& forked) { pool_.on_forked(forked); },
          [&](message::Preloading& progress) {
            entry_ = progress.entry;
            const std::vector<Preload>& all = config().preloads;
            if (*entry_ >= all.size()) return;
            log("zygote {}: preloading {} ({} of {})", config().name, all[*entry_].entry,
                *entry_ + 1, all.size());
          },
          [&](message::Preloaded& preloaded) { on_preloaded(std::move(preloaded)); },
          [&](message::Succeeded& successor) { adopt_successor(std::move(successor)); },
          [&](message::Warning& warning) { warn(warning.text, warning.entry); },
          [&](message::ZygoteForked& forked) {
            if (auto child = forking_.extract(forked.serial)) child.mapped()(forked);
          },
          [&](message::Handle& handle) { pidfd_ = std::move(handle.pidfd); },
          [&](message::Failed& failed) { remember(failed.cause); },
          [&](message::Unclean& unclean) {
            entry_ = unclean.entry;
            remember(unclean.cause);
          },
      },
      news);
}

void TrustedZygote::on_preloaded(message::Preloaded news) {
  entry_.reset();
  preload_time_ = std::chrono::ceil<Duration>(events::Clock::now() - started_);
  if (!config().preloads.empty()) {
    log("zygote {}: preloaded in {} ms", config().name, preload_time_ / 1ms);
  }
  // These are the host's paths, which an image has no business to choose.
  if (!runs_in_image(config()))
    shared_paths_.insert(shared_paths_.end(), news.shared_paths.begin(), news.shared_paths.end());
  if (state() != State::kStarting || course_ == Course::kDismissed) return;
  draw_blueprint(allowance(config(), nullptr), !setup_.one_shot,
                 [this, losses = std::move(news.losses)](const Result<SharedBlueprint>& drawn) {
                   drawn ? open_pool(*drawn, losses) : abandon(drawn.error().message);
                 });
}

void TrustedZygote::warn(const std::string& text, std::optional<uint64_t> entry) const {
  log("{}: warning: {}", subject(entry), printable(text, 2000));
}

void TrustedZygote::open_pool(SharedBlueprint blueprint, const std::vector<message::Loss>& losses) {
  blueprint_ = std::move(blueprint);
  for (const message::Loss& loss : losses) {
    if (is_real(loss)) warn(loss.text, loss.entry);
  }
  pool_.open(blueprint_, pid_, !setup_.one_shot);
  if (setup_.one_shot) on_proven({});
  answer_waiting();
}

void TrustedZygote::on_proven(Result<> outcome) {
  if (!outcome) return abandon(outcome.error().message);
  set_state(State::kReady);
  if (auto report = std::exchange(setup_.on_first_start, nullptr)) report({});
}

void TrustedZygote::abandon(const std::string& cause) {
  // What the zygote itself said is nearer the root of the trouble.
  while (link_.read_one()) {
  }
  if (failure_.empty()) failure_ = cause;
  if (pid_ != 0) {
    kill_process();
  } else if (!exit_watch_) {
    on_gone("");
  }
}

void TrustedZygote::on_gone(const std::string& ending) {
  exit_watch_ = {};
  link_.close();
  template_link_.close();
  pending_ = {};
  bool had_preloaded = std::exchange(blueprint_, nullptr) != nullptr;
  pool_.close();
  while (!forking_.empty()) forking_.extract(forking_.begin()).mapped()({});
  while (!mourners_.empty()) mourners_.pop()();
  if (std::exchange(course_, Course::kOwn) == Course::kDismissed) {
    if (state() != State::kStopped) begin();
    return;
  }

  if (failure_.empty()) failure_ = "it " + ending;
  if (!had_preloaded && ending == describe_status(0))
    failure_ += " before it called brood_zygote_serve";
  std::string cause = fmt::format("{}: {}", subject(entry_), failure_);
  // One that is killed as it starts may do better next time. One that fails by itself will not.
  bool killed = failure_ == "it " + describe_status(SIGKILL) && quick_deaths_ < kMostDoublings / 2;
  if ((state() == State::kStarting || setup_.one_shot) && !killed) fail_waiting(cause);
  last_failure_ = cause;
  if (auto report = std::exchange(setup_.on_first_start, nullptr)) {
    set_state(State::kStopped);
    return report(fail("{}", cause));
  }
  if (config().supervision.oneshot) {
    log_line(cause);
    set_state(State::kStopped);
    return fail_waiting(cause);
  }
  restart_after_death(cause);
}

void TrustedZygote::restart_after_death(const std::string& cause) {
  log("{}; restarting it", cause);
  bool settled = state() != State::kStarting && events::Clock::now() - started_ > kSettledAfter;
  quick_deaths_ = settled ? 0 : std::min(quick_deaths_ + 1, kMostDoublings);
  Duration delay = kFirstBackoff * ((1 << quick_deaths_) - 1);
  if (const std::optional<Duration>& period = config().supervision.restart_period) {
    delay = std::max(delay, *period - std::chrono::ceil<Duration>(events::Clock::now() - started_));
  }
  pending_ = core_.loop->after(delay, [this] { begin(); });
  set_state(State::kRestarting);
}

}  // namespace brood::pool
