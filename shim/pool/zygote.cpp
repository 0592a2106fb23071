#include "shim/pool/zygote.h"

#include <csignal>

#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "policy/authorize.h"
#include "shim/pool/zygote_command.h"
#include "shim/pool/zygote_image.h"

namespace brood::pool {
namespace {

using namespace std::chrono_literals;

// A zygote that lived this long is restarted at once. Each earlier death doubles the wait.
constexpr auto kSettledAfter = 10s;
constexpr auto kFirstBackoff = 25ms;
constexpr int kMostDoublings = 8;

}  // namespace

std::string_view to_string(Zygote::State state) {
  constexpr std::string_view kNames[] = {"stopped", "starting", "ready", "restarting"};
  return kNames[static_cast<int>(state)];
}

Zygote::Zygote(Host& host, Setup setup)
    : host_(host),
      setup_(std::move(setup)),
      pool_(host, config().name, config().fewest_spares, config().most_spares,
            {.fork = [this](message::Fork order) { return link_.send(std::move(order)); },
             .on_proven = [this](Result<> outcome) { on_proven(std::move(outcome)); }}) {}

void Zygote::start() {
  state_ = State::kStarting;
  started_ = events::Clock::now();
  entry_.reset();
  failure_.clear();
  if (Result<> launched = launch(); !launched) abandon(launched.error().message);
}

Result<> Zygote::launch() {
  ZygoteCommand command = TRY(zygote_command(config()));
  command.exec.identity = {host_.ids.zygote, host_.ids.zygote};
  shared_paths_ = command.host_files;
  command.exec.hidden_folder = setup_.hidden_folder;
  if (setup_.one_shot) command.welcome.bounding_set = sandbox::kAllCapabilities;

  // A zygote that closes its channel is of no more use. If it is exiting, its status is settled.
  Fd channel =
      TRY(link_.open(*host_.loop, {[this](auto news) { on_message(std::move(news)); },
                                   [this] { pid_ != 0 ? void(kill(pid_, SIGKILL)) : void(); }}));
  TRY(link_.send(std::move(command.exec)));
  TRY(link_.send(std::move(command.welcome)));
  std::string launcher = TRY(helper_path("brood-launcher"));
  pid_ = TRY(spawn({.argv = {launcher}, .fds = {-1, STDERR_FILENO, STDERR_FILENO, channel.get()}}));
  exit_watch_ = host_.children.watch(pid_, 0, [this](std::optional<events::Exit> exit) {
    pid_t dead = std::exchange(pid_, 0);
    while (link_.read_one()) {
    }
    on_gone(describe_status(exit->status));
    host_.children.adopt_from(dead);
  });
  return {};
}

void Zygote::stop() {
  state_ = State::kStopped;
  pending_ = {};
  template_link_.close();
  pool_.close();
  if (pid_ != 0) kill(pid_, SIGKILL);
}

events::Subscription Zygote::when_preloaded(std::function<void(Result<>)> then) {
  return waiting_.push("", std::move(then));
}

void Zygote::on_message(message::FromZygote news) {
  auto remember = [this](const std::string& cause) {
    if (failure_.empty()) failure_ = printable(cause, 2000);
  };
  std::visit(Overloaded{
                 [&](message::Exited& exited) {
                   auto peak = static_cast<uint64_t>(exited.peak_rss_kib) << 10;
                   events::Exit exit{exited.status, peak, exited.cpu};
                   host_.children.deliver(exited.pid, exit);
                 },
                 [&](message::Forked& forked) { pool_.on_forked(std::move(forked)); },
                 [&](message::Preloading& progress) {
                   entry_ = progress.entry;
                   const std::vector<Preload>& all = config().preloads;
                   if (*entry_ >= all.size()) return;
                   log("zygote {}: preloading {} ({} of {})", config().name, all[*entry_].entry,
                       *entry_ + 1, all.size());
                 },
                 [&](message::Preloaded& preloaded) {
                   entry_.reset();
                   preload_time_ = std::chrono::ceil<Duration>(events::Clock::now() - started_);
                   if (!config().preloads.empty()) {
                     log("zygote {}: preloaded in {} ms", config().name, preload_time_ / 1ms);
                   }
                   // These are the host's paths, which an image has no business to choose.
                   if (!runs_in_image(config())) shared_paths_ = std::move(preloaded.shared_paths);
                   if (state_ == State::kStarting) draw_blueprint();
                 },
                 [&](message::Failed& failed) { remember(failed.cause); },
                 [&](message::Unclean& unclean) {
                   entry_ = unclean.entry;
                   remember(unclean.cause);
                 },
             },
             news);
}

void Zygote::draw_blueprint() {
  Description description = allowance(config(), nullptr);
  pending_ = host_.lookup_worker->run(
      [&resolver = host_.resolver, description,
       shared = shared_paths_]() -> Result<plan::Blueprint> {
        return plan::draw_blueprint(description, TRY(resolver.resolve(description)), shared);
      },
      [this](Result<plan::Blueprint> drawn) {
        Result<> begun = drawn ? build_template(std::move(*drawn)) : Failure(drawn.error());
        if (!begun) abandon(begun.error().message);
      });
}

Result<> Zygote::build_template(plan::Blueprint drawn) {
  auto blueprint = std::make_shared<plan::Blueprint>(std::move(drawn));
  // Over a rootfs, each job has a layer of its own at the very bottom, so nothing can be shared.
  if (setup_.one_shot || !blueprint->root.fixed.rootfs.empty()) {
    open_pool(blueprint);
    return {};
  }
  auto on_message = [this, blueprint](message::FromKeeper news) {
    template_link_.close();
    if (auto* failed = std::get_if<message::Failed>(&news)) return abandon(failed->cause);
    blueprint->root_template = std::move(std::get<message::Built>(news).handle);
    open_pool(blueprint);
  };
  return host_.builder->start_keeper(
      template_link_, {on_message, [this] { abandon("the keeper of its root was killed"); }},
      message::BuildTemplate{blueprint->root.fixed});
}

void Zygote::open_pool(SharedBlueprint blueprint) {
  blueprint_ = std::move(blueprint);
  pool_.open(blueprint_, pid_, !setup_.one_shot);
  if (setup_.one_shot) on_proven({});
  while (blueprint_ && !waiting_.empty()) waiting_.pop()({});
}

void Zygote::on_proven(Result<> outcome) {
  if (!outcome) return abandon(outcome.error().message);
  state_ = State::kReady;
  if (auto report = std::exchange(setup_.on_first_start, nullptr)) report({});
}

void Zygote::abandon(const std::string& cause) {
  // What the zygote itself said is nearer the root of the trouble.
  while (link_.read_one()) {
  }
  if (failure_.empty()) failure_ = cause;
  if (pid_ != 0) {
    kill(pid_, SIGKILL);
  } else if (!exit_watch_) {
    on_gone("");
  }
}

// "jobs.rc:4: zygote py: preload numpy"
std::string Zygote::subject() const {
  const Preload* preload = nullptr;
  if (entry_ && *entry_ < config().preloads.size()) preload = &config().preloads[*entry_];
  const Location& where = preload ? preload->where : config().where;
  std::string text = fmt::format("zygote {}", config().name);
  if (where.line != 0) text = fmt::format("{}: {}", where.str(), text);
  return preload ? fmt::format("{}: preload {}", text, preload->entry) : text;
}

void Zygote::on_gone(const std::string& ending) {
  exit_watch_ = {};
  link_.close();
  template_link_.close();
  pending_ = {};
  bool had_preloaded = std::exchange(blueprint_, nullptr) != nullptr;
  pool_.close();
  if (state_ == State::kStopped) return;

  if (failure_.empty()) failure_ = "it " + ending;
  if (!had_preloaded && ending == describe_status(0))
    failure_ += " before it called brood_zygote_serve";
  std::string cause = fmt::format("{}: {}", subject(), failure_);
  // One that is killed as it starts may do better next time. One that fails by itself will not.
  bool killed = failure_ == "it " + describe_status(SIGKILL) && quick_deaths_ < kMostDoublings / 2;
  if (state_ == State::kStarting && !killed) {
    pool_.fail_waiting(cause);
    while (!waiting_.empty()) waiting_.pop()(fail("{}", cause));
  }
  if (auto report = std::exchange(setup_.on_first_start, nullptr)) {
    state_ = State::kStopped;
    return report(fail("{}", cause));
  }

  log("{}; restarting it", cause);
  bool settled = state_ == State::kReady && events::Clock::now() - started_ > kSettledAfter;
  quick_deaths_ = settled ? 0 : std::min(quick_deaths_ + 1, kMostDoublings);
  state_ = State::kRestarting;
  pending_ = host_.loop->after(kFirstBackoff * ((1 << quick_deaths_) - 1), [this] { start(); });
}

}  // namespace brood::pool
