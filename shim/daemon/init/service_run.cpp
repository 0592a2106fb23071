#include "shim/daemon/init/service_run.h"

#include <csignal>

#include "base/paths.h"
#include "base/process.h"
#include "shim/daemon/plan/cgroup_view.h"
#include "shim/daemon/plan/launch_plan.h"

namespace brood::init {
namespace {

using namespace std::chrono_literals;

constexpr auto kTimeToExit = 3s;

std::string describe(const jobs::Intervention& intervention) {
  if (intervention.verdict == protocol::Verdict::kError) return intervention.detail;
  if (intervention.verdict == protocol::Verdict::kSeccomp) {
    return fmt::format("it called {}, which its seccomp profile forbids", intervention.detail);
  }
  return fmt::format("it went over its '{}'", to_string(intervention.verdict));
}

}  // namespace

ServiceRun::ServiceRun(const Stage& stage, ServiceConfig service,
                       std::shared_ptr<pool::ZygoteHandle> zygote, Observer observer)
    : stage_(stage),
      service_(std::move(service)),
      zygote_(std::move(zygote)),
      observer_(std::move(observer)) {
  if (!zygote_) {
    make_plan();
    return;
  }
  pending_ = zygote_->when_preloaded(
      [this](const Result<>& ready) { ready ? make_plan() : abandon(ready.error().message); });
}

// If the guardian is still there, it ends the service as its channel closes.
ServiceRun::~ServiceRun() {
  watchdog_.reset();
  stage_.core.cgroup_worker->discard(std::move(cgroup_));
}

void ServiceRun::make_plan() {
  bool executes = !zygote_ || zygote_->config().kind == ZygoteKind::kExec;
  std::vector<std::string> shared;
  if (zygote_) shared = zygote_->paths_for(service_.options);
  pending_ = stage_.worker.run(
      [service = service_, executes, shared, parent = stage_.core.cgroup]() -> Result<Planned> {
        Planned planned;
        planned.plan = TRY(plan_service(service, executes, shared));
        planned.cgroup = TRY(pool::JobCgroup::make(parent, planned.plan.limits));
        if (planned.plan.shows_cgroups) {
          sandbox::CgroupView& view = planned.plan.launch.cgroup_view;
          view = TRY(planned.cgroup.take_view());
          view.own_namespace = plan::needs_cgroup_namespace(plan::targets_of(view));
        }
        return planned;
      },
      [this](Result<Planned> planned) {
        Result<> started = planned ? start_guardian(std::move(*planned)) : Failure(planned.error());
        if (!started) abandon(started.error().message);
      });
}

Result<> ServiceRun::start_guardian(Planned planned) {
  plan_ = std::move(planned.plan);
  cgroup_ = std::move(planned.cgroup);
  sandbox::Launch& launch = plan_.launch;
  if (const std::optional<Wrapper>& wrapper = service_.options.invoke_with) {
    pool::wrap_launch(launch, *wrapper, zygote_ ? zygote_->cold_command() : pool::ColdCommand{});
  }
  message::Guard order{.surroundings = std::move(plan_.surroundings),
                       .renames = launch.executes && !launch.name.empty()};
  for (const SocketConfig& socket : service_.supervision.sockets) {
    std::string path = join_path(stage_.socket_folder, socket.name);
    sockets_.push_back(TRY(SocketFile::bind(path, socket, plan_.socket_owners[sockets_.size()])));
    order.sockets.push_back(sockets_.back().take_socket());
  }
  TRY(connect_output(order));

  events::Loop& loop = *stage_.core.loop;
  // If the process itself closes it, its guardian tells why.
  auto on_closed = [this] {
    if (std::string cause = process_.why_closed(""); !cause.empty()) abandon(cause);
  };
  order.channel =
      TRY(process_.open(loop, {[this](auto news) { on_process(std::move(news)); }, on_closed}));
  Fd channel =
      TRY(guardian_.open(loop, {[this](auto news) { on_guardian(std::move(news)); },
                                [this] { end(guardian_.why_closed("its guardian was killed")); }}));
  TRY(guardian_.send(std::move(order)));
  if (zygote_) return std::exchange(zygote_, nullptr)->fork_guardian(std::move(channel));
  std::string program = TRY(helper_path("brood-guardian"));
  TRY(spawn({.argv = {program}, .fds = {-1, STDERR_FILENO, STDERR_FILENO, channel.get()}}));
  return {};
}

// Its output goes to the daemon's log: through the guardian, if it must be counted.
Result<> ServiceRun::connect_output(message::Guard& order) {
  Fd log = TRY(duplicate(STDERR_FILENO));
  if (service_.options.output) {
    Pipe pipe = TRY(make_pipe());
    TRY(set_nonblocking(pipe.read.get()));
    order.output = std::move(pipe.read);
    order.output_limit = service_.options.output->count;
    log = std::move(pipe.write);
  }
  std::vector<Fd>& stdio = plan_.launch.stdio;
  stdio.push_back(TRY(open_file("/dev/null", O_RDWR)));
  stdio.push_back(TRY(duplicate(log.get())));
  stdio.push_back(std::move(log));
  return {};
}

void ServiceRun::prepare(message::ServiceForked forked) {
  state_ = State::kPreparing;
  pid_ = forked.pid;
  pidfd_ = std::move(forked.pidfd);
  plan_.preparation.cgroups = plan::cgroup_pid_files(std::move(cgroup_.entrances));
  plan::address_pid_files(plan_.launch.pid_files, pid_);
  tell_process(std::move(plan_.preparation));
}

Result<> ServiceRun::start_gateway() {
  auto on_message = [this](message::FromKeeper news) {
    auto* failed = std::get_if<message::Failed>(&news);
    failed ? abandon("network outbound: " + failed->cause) : tell_process(std::move(plan_.launch));
  };
  Fd process = TRY(duplicate(pidfd_.get()));
  uid_t uid = stage_.core.ids.gateway;
  const plan::GatewayRoot& root = *plan_.gateway;
  return stage_.core.builder->start_keeper(
      gateway_, {on_message, [this] { abandon("network outbound: the gateway was killed"); }},
      message::BuildGateway{std::move(process), root.fixed, root.program, {uid, uid}});
}

void ServiceRun::tell_process(const message::ToSpare& order) {
  Result<> sent = process_.send(order);
  if (sent) return;
  process_.read_one();  // it may have said why it is gone
  abandon(sent.error().message);
}

void ServiceRun::on_guardian(message::FromGuardian news) {
  std::visit(Overloaded{
                 [this](message::ServiceForked& forked) { prepare(std::move(forked)); },
                 [this](message::Failed& failed) { end(failed.cause); },
                 [this](message::Ended& ended) {
                   if (ended.overflowed) return end(describe({protocol::Verdict::kOutput}));
                   end(ended.status == 0 ? "" : "it " + describe_status(ended.status));
                 },
             },
             news);
}

void ServiceRun::on_process(message::FromSpare news) {
  if (auto* failed = std::get_if<message::Failed>(&news)) return abandon(failed->cause);
  if (state_ == State::kPreparing) {
    state_ = State::kSpecializing;
    if (!plan_.gateway) return tell_process(std::move(plan_.launch));
    if (Result<> started = start_gateway(); !started) abandon(started.error().message);
    return;
  }
  state_ = State::kRunning;
  process_.close();
  listener_ = std::move(std::get<message::Done>(news).listener);
  watchdog_.emplace(*stage_.core.loop, *cgroup_.group, service_.options, nullptr,
                    [this](const jobs::Intervention& why) { abandon(describe(why)); });
  watchdog_->on_started(listener_.get(), false);
  observer_.on_started();
}

void ServiceRun::terminate() {
  if (state_ != State::kRunning) return kill();
  // The pidfd shows that the pid, and so the group, is still the service's.
  if (signal_pidfd(pidfd_.get(), 0)) ::kill(-pid_, SIGTERM);
  pending_ = stage_.core.loop->after(kTimeToExit, [this] { kill(); });
}

void ServiceRun::kill() {
  pending_ = {};
  if (state_ == State::kEnded) return;
  if (state_ != State::kForking) return void(guardian_.send(message::EndService{}));
  // No process has been given a plan, so none has run any of the service's code.
  guardian_.close();
  process_.close();
  pending_ = stage_.core.loop->after({}, [this] { end("it was stopped as it started"); });
}

void ServiceRun::abandon(const std::string& cause) {
  if (failure_.empty()) failure_ = cause;
  kill();
}

void ServiceRun::end(const std::string& cause) {
  while (process_.read_one()) {  // what it said came first
  }
  if (pidfd_) (void)signal_pidfd(pidfd_.get(), SIGKILL);  // in case its guardian could not
  if (failure_.empty() && state_ == State::kRunning &&
      cgroup_.group->usage().value_or(cgroups::Usage{}).oom_kills) {
    failure_ = describe({protocol::Verdict::kMemory});
  }
  if (failure_.empty()) failure_ = cause;
  guardian_.close();
  gateway_.close();
  pending_ = {};
  watchdog_.reset();
  sockets_.clear();
  state_ = State::kEnded;
  pid_ = 0;
  auto report = std::move(observer_.on_ended);
  report(failure_.empty() ? Result<>() : fail("{}", failure_));
}

}  // namespace brood::init
