#include "shim/daemon/pool/owned_zygote.h"

#include <linux/capability.h>

#include <algorithm>

#include "base/files.h"
#include "base/log.h"
#include "base/process.h"
#include "policy/authorize.h"
#include "policy/options.h"
#include "shim/daemon/pool/nested_sandbox.h"

namespace brood::pool {
namespace {

using namespace std::chrono_literals;
using events::Clock;

constexpr Duration kUsualPreloadTimeout = 60s;
constexpr Duration kUsualIdleTimeout = 5min;

// After a failure, requests get its cause for this long. Each further one doubles that.
constexpr Duration kFirstPause = 1s;
constexpr int kMostPauseDoublings = 6;
// How long the daemon waits for the wait status of a zygote that has closed its channel.
constexpr Duration kExitGrace = 1s;

// Besides two for each preload entry.
constexpr size_t kMostMessages = 200;
// Those that the kernel has yet to free, beside the ones in use.
constexpr size_t kDyingSandboxes = 512;
constexpr size_t kUsualMostJobs = 4096;
// For the zygote and all of its jobs together, unless its owner has a ceiling.
constexpr uint64_t kJobsWorthOfMemory = 8;

// All that setns asks for. The filter denies whatever else they would allow.
constexpr Capabilities kToJoin{1ULL << CAP_SYS_ADMIN | 1ULL << CAP_SYS_CHROOT};

bool has_same_root(const plan::Shape& shape, const Description& job) {
  return shape.binds == job.binds && shape.rootfs == job.rootfs && shape.network == job.network &&
         shape.scratch == job.scratch && !shape.runs_as_root;
}

}  // namespace

OwnedZygote::OwnedZygote(Core& core, ZygoteConfig config, std::shared_ptr<plan::Resolver> resolver,
                         Setup setup)
    : ZygoteHandle(core, std::move(config), std::move(resolver)),
      setup_(std::move(setup)),
      output_(*core.loop) {
  const ZygoteConfig& own = this->config();
  const TenantConfig& tenant = setup_.tenant;
  allowed_ = allowance(own, &tenant);
  // It may use all that its owner has. Where its owner has no ceiling, it gets what one job does.
  limits_ = plan::cgroup_limits(overlay(
      allowed_,
      {.memory = tenant.options.memory, .pids = tenant.options.pids, .cpus = tenant.options.cpus}));
  preload_timeout_ =
      own.preload_timeout.value_or(tenant.preload_timeout.value_or(kUsualPreloadTimeout));
  idle_timeout_ = own.idle_timeout ? own.idle_timeout : tenant.idle_timeout;
  if (!idle_timeout_ && !own.parent.empty()) idle_timeout_ = kUsualIdleTimeout;
  set_state(State::kLazy);
}

OwnedZygote::~OwnedZygote() {
  if (enclosure_) enclosure_->dismiss();
}

// ---- Orders ----

void OwnedZygote::start() {
  if (is_running()) return;
  failures_ = 0;
  last_failure_.clear();
  config().lazy && !is_needed() ? set_state(State::kLazy) : begin();
}

void OwnedZygote::stop() {
  withdraw();
  last_failure_.clear();
  set_state(State::kStopped);
  fail_waiting(fmt::format("zygote {} is stopped", config().name));
}

void OwnedZygote::restart() {
  withdraw();
  set_state(State::kRestarting);
  pending_ = core_.loop->after({}, [this] { start(); });
}

void OwnedZygote::wake() {
  if (state() == State::kFailed && Clock::now() < paused_until_) return fail_waiting(last_failure_);
  if (state() == State::kLazy || state() == State::kFailed) begin();
}

// The one that replaces it may need the memory.
void OwnedZygote::retire() {
  ZygoteHandle::retire();
  rest();
}

bool OwnedZygote::rest() {
  if (!is_running() || is_needed()) return false;
  withdraw();
  set_state(State::kLazy);
  return true;
}

void OwnedZygote::watch_idleness() {
  if (!idle_timeout_) return;
  Clock::duration left =
      std::max<Clock::duration>(last_used_ + *idle_timeout_ - Clock::now(), 10ms);
  deadline_ = core_.loop->after(left, [this] {
    // The spares and the running jobs are all that share the enclosure.
    bool has_jobs = enclosure_.use_count() > static_cast<long>(1 + pool_.size());
    if (has_jobs) last_used_ = Clock::now();
    if (Clock::now() < last_used_ + *idle_timeout_ || !rest()) return watch_idleness();
    failures_ = 0;  // this run ended well, so the next failure is not one of a row
  });
}

void OwnedZygote::withdraw() {
  pending_ = {};
  deadline_ = {};
  host_watch_ = {};
  template_link_.close();
  owner_ = {};
  link_.close();
  if (enclosure_) std::exchange(enclosure_, nullptr)->dismiss();
  blueprint_ = for_jobs_ = nullptr;
  pool_.close();
}

// ---- Starting ----

void OwnedZygote::begin() {
  entry_.reset();
  last_words_.clear();
  last_failure_.clear();
  jobs_at_start_ = warm_jobs + cold_jobs;
  last_used_ = started_ = Clock::now();
  set_state(State::kStarting);
  pending_ = setup_.open_owner([this](Result<Owner> owner) {
    if (!owner) return give_up(owner.error().message);
    pending_ = setup_.host->when_preloaded([this, owner = *owner](const Result<>& ready) {
      Result<> planned = ready.and_then([&] { return plan_root(owner); });
      if (!planned) give_up(planned.error().message);
    });
  });
}

// Only the config and the trusted parent say which of the host's files it sees.
Result<> OwnedZygote::plan_root(Owner owner) {
  command_ = TRY(zygote_command(config()));
  const TrustedZygote& host = *setup_.host;
  bool has_parent = !config().parent.empty();
  shared_paths_ = command_.host_files;
  cold_command_ = has_parent ? host.cold_command() : ColdCommand{};
  cold_command_.add(config(), command_);
  if (has_parent) {
    const std::vector<std::string>& parents = host.shared_paths();
    shared_paths_.insert(shared_paths_.end(), parents.begin(), parents.end());
    // A parent that starts afresh has other pages, and may have newer libraries.
    host_watch_ = setup_.host->when_gone([this] { rest(); });
    if (command_.host_files.empty() && has_same_root(host.blueprint()->shape, allowed_)) {
      return enclose(std::move(owner), *host.blueprint());
    }
  }
  // Not in the callback, which outlasts its call and would keep the tenant open.
  owner_ = std::move(owner);
  draw_blueprint(allowed_, true, [this](const Result<SharedBlueprint>& drawn) {
    Result<> begun = drawn ? enclose(std::exchange(owner_, {}), **drawn) : Failure(drawn.error());
    if (!begun) give_up(begun.error().message);
  });
  return {};
}

Result<> OwnedZygote::enclose(Owner owner, const plan::Blueprint& drawn) {
  const TenantConfig& tenant = setup_.tenant;
  if (owner.cgroup && tenant.options.pids &&
      TRY(owner.cgroup->tasks()) >= static_cast<uint64_t>(*tenant.options.pids)) {
    return fail("busy: its owner has all of the tasks that 'pids' allows");
  }
  auto for_jobs = std::make_shared<plan::Blueprint>(drawn);
  for_jobs->shape = plan::Shape::of(allowed_, {});
  for_jobs->shape.is_owned = true;
  for_jobs->limits = plan::cgroup_limits(allowed_);
  for_jobs_ = for_jobs;

  auto own = std::make_shared<plan::Blueprint>(*for_jobs);
  own->limits = limits_;
  own->encloses_zygote = true;
  sandbox::Launch launch = TRY(plan_launch(owner, *own));

  Enclosure::Bounds bounds{tenant.jobs.value_or(kUsualMostJobs) + config().most_spares +
                           kDyingSandboxes};
  if (!tenant.options.memory) bounds.memory = kJobsWorthOfMemory * allowed_.memory->count;
  enclosure_ = std::make_shared<Enclosure>(
      core_, std::move(owner),
      Enclosure::Observer{[this](Fd channel) { on_launched(std::move(channel)); },
                          [this](const auto& cause, auto exit) { on_ended(cause, exit); }});
  enclosure_->build(setup_.host->pool(), own, std::move(launch), bounds);
  // From here on it can have its owner's limits to wait for, and then its owner's code.
  deadline_ = core_.loop->after(preload_timeout_, [this] {
    give_up(fmt::format("it was not ready within {}, which is its 'preload-timeout'",
                        brood::to_string(preload_timeout_)));
  });
  return {};
}

Result<sandbox::Launch> OwnedZygote::plan_launch(const Owner& owner, const plan::Blueprint& own) {
  plan::Resolved resolved;
  resolved.filter = TRY(plan::owned_zygote_filter(allowed_));
  plan::LaunchInputs inputs{allowed_, resolved, own, owner.account, owner.files};
  sandbox::Launch launch = plan::plan_launch(inputs);
  launch.tenancy = TRY(plan::plan_tenancy(inputs));
  launch.capabilities = sandbox::CapabilitySets::all_of(kToJoin);
  launch.name.clear();
  launch.workdir = "/";
  if (config().parent.empty()) {
    launch.executes = true;
    launch.argv = command_.exec.argv;
    launch.env = command_.exec.env;
  }
  Fd output = TRY(output_.open(owner.account.uid));
  launch.stdio.push_back(TRY(open_file("/dev/null", O_RDONLY)));
  launch.stdio.push_back(TRY(duplicate(output.get())));
  launch.stdio.push_back(std::move(output));
  return launch;
}

void OwnedZygote::on_launched(Fd channel) {
  auto on_closed = [this] {
    if (link_.was_abused())
      return enclosure_->condemn("it broke the rules: " + link_.why_closed(""));
    blueprint_ = nullptr;  // requests wait until its end is seen
    pool_.close();
    deadline_ = core_.loop->after(
        kExitGrace, [this] { on_ended(link_.why_closed("it closed its channel"), {}); });
  };
  messages_left_ = kMostMessages + 2 * config().preloads.size();
  Result<> welcomed =
      link_
          .adopt(*core_.loop, std::move(channel),
                 {[this](auto news) { on_message(std::move(news)); }, on_closed, vet_zygote})
          .and_then([this] { return link_.send(command_.welcome); });
  // If it has gone already, its wait status will tell more.
  if (!welcomed && welcomed.error().code != EPIPE) enclosure_->condemn(welcomed.error().message);
}

void OwnedZygote::on_message(message::FromZygote news) {
  auto take_last_words = [this](const std::string& cause) {
    if (last_words_.empty()) last_words_ = cause;
    return Result<>();
  };
  auto handle = Overloaded{
      [&](message::Preloading& progress) {
        entry_ = progress.entry;
        return Result<>();
      },
      [&](message::Warning& warning) {
        output_.add_line(fmt::format("{}: warning: {}", subject(warning.entry), warning.text));
        return Result<>();
      },
      [&](message::Succeeded& heir) { return enclosure_->follow(std::move(heir.pidfd)); },
      [&](message::Preloaded& preloaded) { return on_preloaded(preloaded); },
      [&](message::Failed& failed) { return take_last_words(failed.cause); },
      [&](message::Unclean& unclean) {
        entry_ = unclean.entry;
        return take_last_words(unclean.cause);
      },
      [](auto&) -> Result<> { return fail("it spoke out of turn"); },
  };
  Result<> heard = messages_left_-- > 0 ? std::visit(handle, news) : fail("it said too much");
  if (heard) return;
  link_.close();
  enclosure_->condemn(heard.error().message);
}

Result<> OwnedZygote::on_preloaded(const message::Preloaded& news) {
  if (!for_jobs_) return fail("it spoke out of turn");
  entry_.reset();
  preload_time_ = std::chrono::ceil<Duration>(Clock::now() - started_);
  blueprint_ = std::exchange(for_jobs_, nullptr);
  for (const message::Loss& loss : news.losses) {
    if (!is_real(loss)) continue;
    output_.add_line(fmt::format("{}: warning: {}", subject(loss.entry), loss.text));
  }
  pool_.open(blueprint_, 0, true);
  answer_waiting();
  return {};
}

std::unique_ptr<SandboxHandle> OwnedZygote::make_sandbox(SandboxHandle::Setup setup) {
  return std::make_unique<NestedSandbox>(std::move(setup), enclosure_, preload_timeout_);
}

void OwnedZygote::on_proven(Result<> outcome) {
  if (!outcome) return give_up(outcome.error().message);
  deadline_ = {};
  set_state(State::kReady);
  last_used_ = Clock::now();
  watch_idleness();
}

// ---- Ending ----

void OwnedZygote::on_ended(const std::string& cause, std::optional<events::Exit> exit) {
  // What it said came first, on other channels. Its requests wait for the next one.
  bool had_preloaded = !for_jobs_;
  if (had_preloaded) pool_.close();
  while (!had_preloaded && for_jobs_ && link_.read_one()) {
  }
  if (enclosure_->ran_out_of_memory()) {
    return give_up(fmt::format("it ran out of memory: it may use {}",
                               to_string(Bytes{limits_.memory_bytes.value_or(0)})));
  }
  if (!last_words_.empty()) return give_up(last_words_);
  if (!cause.empty()) return give_up(cause);
  std::string ending = exit ? "it " + describe_status(exit->status) : "it died";
  if (had_preloaded) return give_up(ending);
  if (exit && exit->status == 0) ending += " before it called brood_zygote_serve";
  deadline_ = {};
  pending_ = output_.when_read([this, ending] {
    std::string printed = output_.last_line();
    give_up(printed.empty() ? ending : fmt::format("{}, and last printed: {}", ending, printed));
  });
}

// One that dies after a good start is tried again at once, but not twice with no job between. A
// failure that comes before its launch is not its own, and does not lengthen the pause.
void OwnedZygote::give_up(const std::string& cause) {
  if (warm_jobs + cold_jobs != jobs_at_start_ || pid() == 0) failures_ = 0;
  bool retries = state() == State::kReady && failures_ == 0;
  paused_until_ = Clock::now() + (retries ? 0s : kFirstPause * (1 << failures_));
  failures_ = std::min(failures_ + 1, kMostPauseDoublings);

  last_failure_ = fmt::format("{}: {}", subject(entry_), cause);
  log("tenant {}: {}", config().owner->str(), last_failure_);
  set_state(State::kFailed);
  withdraw();
  if (!retries) return fail_waiting(last_failure_);
  pending_ = core_.loop->after({}, [this] {
    if (is_needed()) wake();
  });
}

// ---- Jobs ----

Result<> OwnedZygote::accept(const Description& job, plan::Resolved& resolved) {
  last_used_ = Clock::now();
  if (job.seclabel != allowed_.seclabel) {
    return fail("seclabel: a job of an owned zygote has its zygote's label");
  }
  return plan::fit_filter_to_owned_zygote(resolved, job, allowed_);
}

Result<> OwnedZygote::fork_guardian(Fd /*channel*/) const {
  return fail("zygote {} is owned, and forks only its owner's jobs", config().name);
}

}  // namespace brood::pool
