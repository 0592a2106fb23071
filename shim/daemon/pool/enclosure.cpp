#include "shim/daemon/pool/enclosure.h"

#include <poll.h>
#include <sched.h>

#include <atomic>
#include <csignal>

#include "base/files.h"
#include "base/process.h"
#include "shim/daemon/events/impatience.h"

namespace brood::pool {

void Enclosure::build(Pool& host, const SharedBlueprint& blueprint, sandbox::Launch launch,
                      Bounds bounds) {
  launch_ = std::move(launch);
  bounds_ = bounds;
  wait_for_spare(host, blueprint);
}

void Enclosure::wait_for_spare(Pool& host, const SharedBlueprint& blueprint) {
  waiting_ = host.wait(owner_.account.name, blueprint, [this, &host, blueprint](auto taken) {
    // The host died as it made this spare, and the next one will do.
    if (!taken && taken.error().code == EAGAIN) return wait_for_spare(host, blueprint);
    if (!taken) return end(taken.error().message);
    sandbox_ = std::move(*taken);
    sandbox_->hand_to(*this);
    make_cgroup();
  });
}

// The spare moves there only as it launches. Until it has parked, other tenants wait for the host,
// and so it must not be slowed by its owner's ceilings.
void Enclosure::make_cgroup() {
  auto make = [parent = owner_.cgroup ? owner_.cgroup : core_.cgroup, ceiling = bounds_.memory,
               limits = sandbox_->blueprint().limits]() mutable -> Result<JobCgroup> {
    static std::atomic<uint64_t> serial;
    if (ceiling) {
      std::unique_ptr<cgroups::Group> own =
          TRY(parent->make_group(fmt::format("zygote-{}", ++serial), {.memory_bytes = ceiling}));
      parent = {own.release(), [above = parent](cgroups::Group* group) { delete group; }};
    }
    return JobCgroup::make_with_view(parent, limits);
  };
  waiting_ = core_.cgroup_worker->run(make, [this](Result<JobCgroup> cgroup) {
    if (!cgroup) return end(cgroup.error().message);
    owner_.cgroup = cgroup->parent;
    sandbox_->move_to(std::move(*cgroup));
    if (Result<> begun = make_user_namespace(); !begun) end(begun.error().message);
  });
}

Result<> Enclosure::make_user_namespace() {
  TRY(events::Impatience::set_up());
  Suspect keeper = TRY(Suspect::find(sandbox_->keeper()));
  if (keeper.status().pids.size() != 2) {
    return fail("/proc is not that of the daemon's pid namespace: mount a new one");
  }
  keeper_pid_ = keeper.pid();
  filters_ = keeper.status().filters + 1;
  pids_.handle = TRY(keeper.open_namespace(pids_.kind = CLONE_NEWPID));
  creator_ = TRY(core_.ids.lend(keeper_pid_));

  auto on_message = [this](message::FromKeeper news) {
    auto* failed = std::get_if<message::Failed>(&news);
    Result<> launched = failed ? fail("an owned zygote needs user namespaces: {}", failed->cause)
                               : launch(std::get<message::Built>(news).handle.get());
    creator_link_.close();
    if (!launched) end(launched.error().message);
  };
  return core_.builder->start_keeper(
      creator_link_, {on_message, [this] { end("the keeper of its user namespace was killed"); }},
      message::BuildUserNamespace{*creator_, static_cast<uint32_t>(bounds_.sandboxes)});
}

Result<> Enclosure::launch(int process_folder) {
  std::string map = fmt::format("{0} {0} 1\n", owner_.account.uid);
  TRY(write_file_at(process_folder, "setgroups", "deny"));
  for (const char* file : {"uid_map", "gid_map"}) TRY(write_file_at(process_folder, file, map));
  users_.kind = CLONE_NEWUSER;
  users_.handle = TRY(open_at(process_folder, "ns/user", O_RDONLY));
  launch_.user_namespace = TRY(duplicate(users_.handle.get()));
  return sandbox_->launch(std::exchange(launch_, {}));
}

void Enclosure::on_ready(SandboxHandle& sandbox) {
  zygote_pid_ = sandbox.pid();
  if (observer_.on_launched) observer_.on_launched(sandbox.release_channel());
}

// A pidfd proves nothing: one of the host's may have reached the zygote as a job's stdin.
Result<> Enclosure::follow(Fd successor) {
  if (successor_) return fail("it named a second successor");
  Suspect found = TRY(Suspect::find(successor.get()));
  TRY(context(found.check_inside(pids_, owner_.account.uid), "its successor"));
  successor_ = std::move(successor);
  zygote_pid_ = found.pid();
  successor_watch_ = watch(found.status().pids[1], [this](auto exit) { end("", exit); });
  (void)sandbox_->signal(SIGKILL, false);  // fails only if it is dead already
  return {};
}

void Enclosure::dismiss() {
  observer_ = {};
  waiting_ = {};
  creator_link_.close();
  // Each fails only if it is dead already.
  if (sandbox_) (void)sandbox_->signal(SIGKILL, false);
  if (successor_) (void)signal_pidfd(successor_.get(), SIGKILL);
}

void Enclosure::end(const std::string& cause, std::optional<events::Exit> exit) {
  if (ending_) return;
  ending_ = core_.loop->after({}, [this, cause, exit] {
    if (auto on_ended = std::exchange(observer_.on_ended, nullptr)) on_ended(cause, exit);
  });
}

// The keeper is all that would have told of the jobs' ends.
void Enclosure::condemn(const std::string& cause) {
  end(cause);
  sandbox_->kill_inside();
  collapsing_ = core_.loop->after({}, [this] {
    std::shared_ptr<Enclosure> self = shared_from_this();
    while (!watched_.empty()) watched_.extract(watched_.begin()).mapped().second(std::nullopt);
  });
}

void Enclosure::await_death(int keeper) {
  if (Result<Fd> own = duplicate(keeper))
    dying_.emplace_back(std::move(*own), events::Clock::now());
  look_at_dying();
}

void Enclosure::look_at_dying() {
  constexpr std::chrono::seconds kLongestDeath{10};
  constexpr std::chrono::milliseconds kInterval{100};
  std::erase_if(dying_, [](const auto& keeper) {
    pollfd gone{keeper.first.get(), POLLIN, 0};
    return poll(&gone, 1, 0) > 0;
  });
  if (dying_.empty()) return;
  if (events::Clock::now() - dying_.front().second > kLongestDeath) {
    dying_.clear();
    return condemn("it kept a job's sandbox from ending");
  }
  death_timer_ = core_.loop->after(kInterval, [this] { look_at_dying(); });
}

void Enclosure::on_failure(SandboxHandle& /*sandbox*/, const std::string& cause) { condemn(cause); }

void Enclosure::on_exit(SandboxHandle& /*sandbox*/, std::optional<events::Exit> exit) {
  if (!successor_) end("", exit);
}

events::Subscription Enclosure::watch(pid_t pid, OnExit on_exit) {
  watched_[pid] = {++serial_, std::move(on_exit)};
  return events::Subscription([weak = weak_from_this(), pid, serial = serial_] {
    std::shared_ptr<Enclosure> self = weak.lock();
    if (!self) return;
    auto entry = self->watched_.find(pid);
    if (entry != self->watched_.end() && entry->second.first == serial) self->watched_.erase(entry);
  });
}

void Enclosure::on_reaped(const message::Exited& exited) {
  if (auto entry = watched_.extract(exited.pid)) entry.mapped().second(exit_of(exited));
}

bool Enclosure::ran_out_of_memory() const {
  return sandbox_ && sandbox_->cgroup().usage().value_or(cgroups::Usage{}).oom_kills > 0;
}

Confinement Enclosure::confinement(const std::vector<sandbox::Namespace>& namespaces) const {
  return {owner_.account.uid, keeper_pid_, filters_, users_, namespaces};
}

}  // namespace brood::pool
