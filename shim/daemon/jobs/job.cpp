#include "shim/daemon/jobs/job.h"

#include "base/process.h"

namespace brood::jobs {
namespace {

using namespace std::chrono_literals;
using events::Clock;
using protocol::Verdict;

// How long a job that is being ended may take to get its last output to a slow reader.
constexpr auto kDrainGrace = 200ms;

// An owned zygote could go on for ever with spares that take no request.
constexpr int kMostLostSpares = 32;
// It can also keep the keeper from exiting, so the job's cgroup is watched as well.
constexpr auto kEmptinessLookInterval = 10ms;

Duration between(Clock::time_point from, Clock::time_point to) {
  return std::chrono::ceil<Duration>(to - from);
}

}  // namespace

Job::Job(pool::Core& core, Tenants& tenants, std::string id, Order order, Observer observer)
    : core_(core),
      tenants_(tenants),
      id_(std::move(id)),
      order_(std::move(order)),
      observer_(std::move(observer)) {}

// By now the verdict is on its way, so this is the time to make ready for the next job.
Job::~Job() {
  if (!have_.sandbox) return;
  watchdog_.reset();
  if (have_.tenant && !order_.is_owned()) expect_another();
  have_.sandbox = nullptr;
  order_.zygote->pool().refill();
}

void Job::expect_another() {
  have_.tenant->restock(plan::cgroup_limits(order_.description));
  std::optional<pool::Lease> lease = order_.lease();
  pool::Pool& pool = order_.zygote->pool();
  pool::SharedBlueprint blueprint = lease ? pool.expects(*lease) : nullptr;
  if (!blueprint) return;
  // If this fails, the request itself will do it, and tell the cause.
  Result<sandbox::Tenancy> tenancy = plan_tenancy(launch_inputs(*blueprint));
  if (!tenancy) return;
  have_.tenant->keep_reservation(order_.request.zygote, pool.reserve(*lease, std::move(*tenancy)));
}

void Job::start(Admission& admission, const Admission::Bounds& bounds) {
  auto ticket = admission.request(order_.tenant_name(), bounds, [this] { provision(); });
  if (!ticket) return report(Failure(ticket.error()));
  admission_ = &admission;
  ticket_ = std::move(*ticket);
  if (ticket_->admitted()) provision();
}

void Job::provision() {
  phase_ = Phase::kProvisioning;
  provisioner_ = std::make_unique<Provisioner>(
      core_, tenants_, order_, [this](Result<Provisions> got) { on_provisioned(std::move(got)); });
  provisioner_->start();
}

void Job::on_provisioned(Result<Provisions> provisions) {
  provisioner_ = nullptr;
  if (!provisions) return report(Failure(provisions.error()));
  have_ = std::move(*provisions);
  have_.sandbox->hand_to(*this);
  Result<> launched = launch();
  if (launched) return;
  if (launched.error().code != EPIPE || ++lost_spares_ > kMostLostSpares) {
    return report(Failure(launched.error()));
  }
  // The spare died as it was taken, and nothing of the request has been used up.
  have_ = {};
  provision();
}

plan::LaunchInputs Job::launch_inputs(const plan::Blueprint& blueprint) const {
  plan::Account account = have_.tenant ? plan::Account{have_.tenant->uid(), order_.tenant_name()}
                                       : plan::Account{have_.sandbox->guest_uid(), "job"};
  return {order_.description, have_.resolved, blueprint, account,
          have_.tenant ? have_.tenant->files() : -1};
}

Result<> Job::launch() {
  pool::SandboxHandle& sandbox = *have_.sandbox;
  if (sandbox.payload_has_exited()) return fail_code(EPIPE, "reach the spare");
  plan::LaunchInputs inputs = launch_inputs(sandbox.blueprint());
  sandbox::Launch plan = plan::plan_launch(inputs);
  if (sandbox.needs_tenancy()) {
    plan.tenancy = TRY(plan::plan_tenancy(inputs));
  } else if (sandbox.lease() != order_.lease()) {
    return fail("the spare was made ready for another job");
  }
  TRY(core_.check_identity(plan.identity));
  plan.argv = order_.request.argv;
  if (const std::optional<Wrapper>& wrapper = order_.description.invoke_with) {
    pool::wrap_launch(plan, *wrapper, order_.zygote->cold_command());
  }
  // What goes to a terminal cannot be counted.
  if (Fd console = std::move(order_.console); console && !order_.description.output) {
    plan.terminal = {order_.request.terminal, std::move(console)};
  }
  plan.pid_files = std::move(have_.pid_files);
  plan::address_pid_files(plan.pid_files, sandbox.pid());

  Result<> sent = connect_stdio(plan).and_then([&] {
    launched_ = Clock::now();
    return sandbox.launch(std::move(plan));
  });
  if (!sent) return fail("{}", sent.error().message);
  phase_ = Phase::kLaunching;
  order_.zygote->pool().note_move(sandbox.has_moved());
  ++(have_.warm ? order_.zygote->warm_jobs : order_.zygote->cold_jobs);
  watchdog_.emplace(*core_.loop, sandbox.cgroup(), order_.description,
                    order_.request.learn ? &learned_ : nullptr,
                    [this](Intervention intervention) { intervene(std::move(intervention)); });
  return {};
}

Result<> Job::connect_stdio(sandbox::Launch& plan) {
  std::optional<Bytes> limit = order_.description.output;
  if (order_.request.capture) {
    capture_.emplace(limit, [this] { on_captured(); });
    plan.stdio = TRY(capture_->open(*core_.loop, std::move(order_.request.input)));
    return {};
  }
  StdioTerms terms{plan.identity, limit, order_.request.sockets_as_pipes, order_.is_owned()};
  if (have_.tenant) terms.room_for_copy -= have_.tenant->copied_stdin_bytes;
  PassedStdio stdio = TRY(pass_stdio(std::move(order_.stdio), terms));
  if (have_.tenant && stdio.relay && stdio.relay->copy) {
    uint64_t bytes = stdio.relay->largest_copy;
    have_.tenant->copied_stdin_bytes += bytes;
    stdin_copy_ = events::Subscription(
        [tenant = have_.tenant, bytes] { tenant->copied_stdin_bytes -= bytes; });
  }
  if (stdio.relay) {
    TRY(have_.sandbox->start_relay(*std::move(stdio.relay)));
    relaying_ = true;
  }
  plan.stdio = std::move(stdio.for_job);
  plan.stdin_copied = std::move(stdio.stdin_copied);
  return {};
}

void Job::signal(int number, bool whole_group) {
  if (phase_ < Phase::kLaunching) return cancel("it was signalled before it started");
  // This fails only if the payload has just exited.
  if (phase_ < Phase::kEnding) (void)have_.sandbox->signal(number, whole_group);
  // What is left may be a relay that waits for its reader.
  if (phase_ == Phase::kEnding && number == SIGKILL) cancel("it was killed as it was ending");
}

void Job::cancel(const std::string& reason) {
  if (phase_ >= Phase::kLaunching) return intervene({Verdict::kCancelled, reason});
  provisioner_ = nullptr;
  launched_ = ended_ = Clock::now();
  intervention_ = {Verdict::kCancelled, reason};
  conclude(cgroups::Usage{});
}

void Job::on_ready(pool::SandboxHandle& sandbox) {
  if (phase_ != Phase::kLaunching) return;
  phase_ = Phase::kRunning;
  started_ = Clock::now();
  observer_.on_started(sandbox.pid());
  // Under a filter that was loaded early, only a call through a foreign ABI notifies.
  watchdog_->on_started(sandbox.seccomp_listener(),
                        sandbox.blueprint().shape.early_filter != nullptr);
}

void Job::on_failure(pool::SandboxHandle& /*sandbox*/, const std::string& cause) {
  bool was_relaying = std::exchange(relaying_, false);
  if (phase_ == Phase::kEnding && !was_relaying) return;
  intervene({Verdict::kError, cause});
  if (phase_ == Phase::kEnding) wind_up();
}

void Job::intervene(Intervention intervention) {
  if (intervention_ || final_usage_ || over()) return;
  // A payload that has exited made its deadline, even if its zygote has yet to say so. A
  // process that traces it can keep the news from the zygote, until that one is killed.
  if (intervention.verdict == Verdict::kTimeout && !relaying_ &&
      have_.sandbox->payload_has_exited()) {
    return have_.sandbox->kill_inside();
  }
  intervention_ = std::move(intervention);
  if (!relaying_) return kill_sandbox();
  (void)have_.sandbox->signal(SIGKILL, true);
  drain_timer_ = core_.loop->after(kDrainGrace, [this] {
    kill_sandbox();
    if (phase_ == Phase::kEnding) wind_up();
  });
}

void Job::kill_sandbox() {
  relaying_ = false;
  have_.sandbox->kill_inside();
  have_.sandbox->dismiss_relay();
}

void Job::on_exit(pool::SandboxHandle& sandbox, std::optional<events::Exit> exit) {
  if (over()) return;
  phase_ = Phase::kEnding;
  exit_ = exit;
  ended_ = Clock::now();
  if (!relaying_) return wind_up();
  // Its reader may take long, and what the payload has left behind must not run on meanwhile.
  sandbox.kill_inside();
  sandbox.drain_relay();
}

void Job::on_drained(bool overflowed) {
  relaying_ = false;
  drain_timer_ = {};
  if (overflowed) intervene({Verdict::kOutput});
  if (phase_ == Phase::kEnding) wind_up();
  if (phase_ < Phase::kEnding) kill_sandbox();
}

// The verdict waits until no process of the job is left, but not for its namespaces to be freed.
void Job::wind_up() {
  if (keeper_watch_ || final_usage_) return;
  pool::SandboxHandle& sandbox = *have_.sandbox;
  Result<cgroups::Usage> usage = sandbox.cgroup().usage();
  // `writepid` may have taken the job out of the cgroup that counts its tasks.
  bool counted = usage && usage->counts_tasks && order_.description.writepid.empty();
  if (counted && usage->tasks == 0) return conclude(usage);
  kill_sandbox();
  auto watch = core_.loop->watch(sandbox.keeper(), EPOLLIN,
                                 [this](uint32_t) { conclude(have_.sandbox->cgroup().usage()); });
  if (!watch) return conclude(Failure(watch.error()));
  keeper_watch_ = std::move(*watch);
  if (counted && order_.is_owned()) await_empty_cgroup();
}

void Job::await_empty_cgroup() {
  drain_timer_ = core_.loop->after(kEmptinessLookInterval, [this] {
    Result<cgroups::Usage> usage = have_.sandbox->cgroup().usage();
    usage && usage->tasks > 0 ? await_empty_cgroup() : conclude(usage);
  });
}

void Job::on_captured() {
  if (over()) return;
  final_usage_ ? conclude(*final_usage_) : intervene({Verdict::kOutput});
}

void Job::conclude(Result<cgroups::Usage> usage) {
  if (capture_ && capture_->is_copying()) {
    final_usage_ = std::move(usage);
    keeper_watch_ = {};
    drain_timer_ = {};
    return capture_->finish();
  }
  std::optional<protocol::Outcome::Captured> captured;
  if (order_.request.capture) captured.emplace();
  if (capture_) captured = capture_->take();
  if (capture_ && capture_->overflowed() && !intervention_) intervention_ = {Verdict::kOutput};
  if (!usage) intervention_ = {Verdict::kError, usage.error().message};

  Evidence evidence{.intervention = intervention_,
                    .usage = usage.value_or(cgroups::Usage{}),
                    .cpu_limit = order_.description.cpu_time};
  if (exit_) evidence.wait_status = exit_->status;
  if (exit_ && evidence.usage.peak_is_sampled) {
    evidence.usage.memory_peak_bytes =
        std::max(evidence.usage.memory_peak_bytes, exit_->peak_rss_bytes);
  }
  if (exit_ && !evidence.usage.counts_cpu) evidence.usage.cpu = exit_->cpu;
  protocol::Outcome outcome{judge(evidence)};
  if (!started_ && outcome.verdict == Verdict::kError) return report(fail("{}", outcome.message));
  if (!started_ && (outcome.verdict == Verdict::kExit || outcome.verdict == Verdict::kOk)) {
    return report(fail("the spare {} before the job began", describe_status(exit_->status)));
  }
  outcome.id = id_;
  outcome.wall = between(launched_, ended_);
  outcome.queued = between(received_, launched_);
  outcome.warm = have_.warm;
  outcome.cold_reason = cold_reason();
  if (started_) {
    outcome.steps = {std::chrono::ceil<Duration>(have_.sandbox->build_time()),
                     between(launched_, *started_), between(ended_, Clock::now())};
  }
  outcome.unenforced = core_.protections.unenforced(order_.description);
  outcome.captured = std::move(captured);
  if (order_.request.learn) outcome.learned.emplace(learned_.begin(), learned_.end());
  report(std::move(outcome));
}

std::string Job::cold_reason() const {
  if (!started_) return "the job never started";
  if (order_.zygote->config().kind == ZygoteKind::kExec) return "an exec zygote preloads nothing";
  if (order_.description.invoke_with) return "invoke-with starts the program afresh";
  return have_.sandbox->take_cold_reason();
}

void Job::report(Result<protocol::Outcome> outcome) {
  phase_ = Phase::kOver;
  keeper_watch_ = {};
  drain_timer_ = {};
  order_.stdio.clear();
  if (ticket_ && !ticket_->admitted()) ticket_ = nullptr;
  // A gateway may go on for seconds, outside the job's limits, so it keeps the job's place.
  if (Fd gateway = have_.sandbox ? have_.sandbox->dismiss_gateway() : Fd()) {
    admission_->hold(ticket_, std::move(gateway));
  }
  observer_.on_over(std::move(outcome), std::move(ticket_));
}

protocol::JobStatus Job::status() const {
  constexpr std::string_view kStates[] = {"queued",  "starting", "starting",
                                          "running", "ending",   "over"};
  return {.id = id_,
          .state = kStates[static_cast<int>(phase_)],
          .pid = have_.sandbox ? have_.sandbox->pid() : 0,
          .zygote = order_.request.zygote,
          .tenant = order_.request.tenant,
          .age = between(received_, Clock::now())};
}

}  // namespace brood::jobs
