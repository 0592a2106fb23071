#include "shim/daemon/pool/sandbox_handle.h"

#include <poll.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>

#include "base/process.h"
#include "base/text.h"
#include "shim/daemon/plan/cgroup_view.h"
#include "shim/daemon/pool/scrutiny.h"

namespace brood::pool {

events::Exit exit_of(const message::Exited& exited) {
  return {exited.status, static_cast<uint64_t>(exited.peak_rss_kib) << 10, exited.cpu};
}

Result<> SandboxHandle::Delegate::fork_spare(SandboxHandle& /*sandbox*/, message::Fork /*order*/) {
  return fail("the sandbox has a spare already");
}

SandboxHandle::SandboxHandle(Setup setup)
    : core_(setup.core),
      blueprint_(std::move(setup.blueprint)),
      delegate_(&setup.delegate),
      id_(setup.id) {}

// A keeper that has not reported yet exits when it finds its channel closed.
SandboxHandle::~SandboxHandle() { core_.janitor->dispose(std::move(keeper_), std::move(cgroups_)); }

void SandboxHandle::report(const Result<>& outcome) {
  if (!outcome) delegate_->on_failure(*this, outcome.error().message);
}

KeeperLink::Handlers SandboxHandle::keeper_handlers() {
  return {
      [this](message::FromKeeper news) { on_keeper(std::move(news)); },
      [this] { report(fail("{}", keeper_link_.why_closed("the sandbox's keeper was killed"))); }};
}

Result<> SandboxHandle::build(bool expects_move) {
  message::BuildSandbox order = TRY(blueprint_->keeper_order());
  TRY(blueprint_->allows_light_keeper() && core_.ids.are_distinct()
          ? core_.builder->start_light_keeper(keeper_link_, keeper_handlers(), std::move(order))
          : core_.builder->start_keeper(keeper_link_, keeper_handlers(), std::move(order)));
  making_cgroup_ = core_.cgroup_worker->run(
      [parent = core_.cgroup, limits = blueprint_->limits,
       shown = blueprint_->root.shows_cgroups && !expects_move] {
        return shown ? JobCgroup::make_with_view(parent, limits) : JobCgroup::make(parent, limits);
      },
      [this](Result<JobCgroup> cgroup) {
        if (!cgroup) return report(Failure(cgroup.error()));
        cgroups_.push_back(std::move(*cgroup));
        if (phase_ == Phase::kBuilt) report(request_fork());
      });
  return {};
}

void SandboxHandle::on_keeper(message::FromKeeper news) {
  if (auto* failed = std::get_if<message::Failed>(&news)) return report(fail("{}", failed->cause));
  if (auto* exited = std::get_if<message::Exited>(&news)) return delegate_->on_reaped(*exited);
  keeper_ = std::move(std::get<message::Built>(news).handle);
  blueprint_->root.gateway ? report(start_gateway(*blueprint_->root.gateway)) : on_built();
}

void SandboxHandle::on_built() {
  phase_ = Phase::kBuilt;
  if (!cgroups_.empty()) report(request_fork());
}

Result<> SandboxHandle::start_relay(message::Relay order) {
  auto on_message = [this](message::FromKeeper news) {
    auto* failed = std::get_if<message::Failed>(&news);
    failed ? delegate_->on_failure(*this, "relay: " + failed->cause)
           : delegate_->on_drained(std::get<message::Drained>(news).overflowed);
  };
  return core_.builder->start_keeper(
      relay_link_,
      {on_message, [this] { delegate_->on_failure(*this, "the job's relay was killed"); }},
      std::move(order));
}

Result<> SandboxHandle::start_gateway(const plan::GatewayRoot& root) {
  auto lost = [this](const std::string& cause) {
    gateway_link_.close();
    delegate_->on_failure(*this, "network outbound: " + cause);
  };
  auto on_message = [this, lost](message::FromKeeper news) {
    if (auto* failed = std::get_if<message::Failed>(&news)) return lost(failed->cause);
    on_built();
  };
  Fd keeper = TRY(duplicate(keeper_.get()));
  uid_t uid = core_.ids.gateway;
  return core_.builder->start_keeper(
      gateway_link_, {on_message, [lost] { lost("the gateway was killed"); }},
      message::BuildGateway{std::move(keeper), root.fixed, root.program, {uid, uid}});
}

Fd SandboxHandle::dismiss_gateway() {
  Fd channel = gateway_link_.release();
  if (channel) shutdown(channel.get(), SHUT_WR);
  return channel;
}

Result<> SandboxHandle::request_fork() {
  // Once the zygote has named the spare, its wait status says more than a closed channel does.
  auto on_closed = [this] {
    std::string cause = spare_link_.why_closed(pid_ == 0 ? "the spare died as it was forked" : "");
    if (!cause.empty()) delegate_->on_failure(*this, cause);
  };
  Fd channel = TRY(spare_link_.open(
      *core_.loop, {[this](message::FromSpare news) { on_spare(std::move(news)); }, on_closed,
                    blueprint_->encloses_zygote ? vet_spare : nullptr}));
  // The plan goes straight to the spare, so the zygote's memory never holds it.
  Fd keeper = TRY(duplicate(keeper_.get()));
  sandbox::Preparation plan =
      blueprint_->preparation(std::move(keeper), std::move(cgroups_[0].entrances));
  if (cgroups_[0].view) plan.cgroup_view = TRY(cgroups_[0].take_view());
  cgroup_mounts_ = plan::targets_of(plan.cgroup_view);
  TRY(spare_link_.send(std::move(plan)));
  keeper = TRY(duplicate(keeper_.get()));
  return delegate_->fork_spare(
      *this, {id_, std::move(keeper), std::move(channel), blueprint_->encloses_zygote});
}

void SandboxHandle::on_forked(message::Forked forked, pid_t zygote) {
  Result<host::GuestUid> uid = core_.ids.lend(forked.pid);
  if (!uid) return delegate_->on_failure(*this, uid.error().message);
  guest_uid_ = std::move(*uid);
  pid_ = forked.pid;
  exit_watch_ = core_.children.watch(pid_, zygote, [this](auto exit) { on_spare_exit(exit); });
  if (phase_ == Phase::kParked) delegate_->on_ready(*this);
}

void SandboxHandle::on_spare(message::FromSpare news) {
  if (auto* failed = std::get_if<message::Failed>(&news)) return report(fail("{}", failed->cause));
  auto* done = std::get_if<message::Done>(&news);
  if (done == nullptr || (phase_ != Phase::kBuilt && phase_ != Phase::kLaunching)) {
    spare_link_.close();
    return report(fail("the spare spoke out of turn"));
  }
  if (done->listener) listener_ = std::move(done->listener);
  if (phase_ == Phase::kBuilt) return on_prepared(std::move(*done));
  // From here on, the process is the job's. Its postscript is read only once, when it has ended.
  phase_ = Phase::kRunning;
  done->has_postscript ? spare_link_.mute() : spare_link_.close();
  delegate_->on_ready(*this);
}

void SandboxHandle::on_prepared(message::Done done) {
  spare_ = std::move(done.self);
  park();
}

void SandboxHandle::park() {
  phase_ = Phase::kParked;
  parked_ = events::Clock::now();
  if (pid_ != 0) delegate_->on_ready(*this);
}

void SandboxHandle::on_spare_exit(std::optional<events::Exit> exit) {
  // What the spare and the keeper said came first, on other channels.
  std::weak_ptr<bool> alive = alive_;
  if (phase_ != Phase::kRunning) spare_link_.read_one();
  bool was_killed = !exit || WIFSIGNALED(exit->status);  // as it is by its keeper's death
  if (!alive.expired() && was_killed) keeper_link_.read_one();
  if (!alive.expired()) delegate_->on_exit(*this, exit);
}

Result<> SandboxHandle::move_in(Lease lease, sandbox::Tenancy tenancy) {
  TRY(context(spare_link_.send(std::move(tenancy)), "reach the spare"));
  lease_ = std::move(lease);
  return {};
}

// A `writepid` cgroup is the operator's, and may hold other jobs. The job then sees none.
Result<sandbox::CgroupView> SandboxHandle::update_cgroup_view(const sandbox::Launch& plan) {
  bool shown = blueprint_->root.shows_cgroups &&
               std::ranges::none_of(plan.pid_files, &sandbox::PidFile::is_cgroups);
  sandbox::CgroupView view;
  if (!shown || has_moved() || cgroup_mounts_.empty()) {
    if (shown) view = TRY(cgroups_.back().take_view());
    view.outdated = std::exchange(cgroup_mounts_, plan::targets_of(view));
  }
  view.own_namespace = plan::needs_cgroup_namespace(cgroup_mounts_);
  return view;
}

Result<> SandboxHandle::launch(sandbox::Launch plan) {
  plan.cgroup_view = TRY(update_cgroup_view(plan));
  // A `writepid` cgroup is joined after the job's own.
  std::vector<sandbox::PidFile> files =
      plan::cgroup_pid_files(std::move(cgroups_.back().entrances));
  plan.pid_files.insert(plan.pid_files.begin(), std::make_move_iterator(files.begin()),
                        std::make_move_iterator(files.end()));
  return send_launch(std::move(plan));
}

Result<> SandboxHandle::send_launch(sandbox::Launch plan) {
  phase_ = Phase::kLaunching;
  message::ToSpare order = std::move(plan);
  Result<> sent = context(spare_link_.send(order), "reach the spare");
  events::close_aside(std::move(std::get<sandbox::Launch>(order).stdio));  // the job has them now
  return sent;
}

std::string SandboxHandle::take_cold_reason() {
  Result<std::optional<message::FromSpare>> last = spare_link_.receive();
  const auto* cold = last && *last ? std::get_if<message::Cold>(&**last) : nullptr;
  return cold != nullptr ? printable(cold->reason) : "";
}

Result<> SandboxHandle::signal(int number, bool whole_group) const {
  // The pidfd shows that the pid, and so the group, is still this job's.
  TRY(signal_pidfd(spare_.get(), whole_group ? 0 : number));
  if (whole_group) TRY(check(kill(-pid_, number), "send signal {}", number));
  return {};
}

bool SandboxHandle::payload_has_exited() const {
  pollfd exited{spare_.get(), POLLIN, 0};
  return poll(&exited, 1, 0) > 0;
}

void SandboxHandle::kill_inside() {
  keeper_link_.close();
  (void)signal_pidfd(keeper_.get(), SIGKILL);  // fails only if it is dead already
}

}  // namespace brood::pool
