#include "shim/daemon/pool/nested_sandbox.h"

#include "base/files.h"
#include "shim/daemon/plan/cgroup_view.h"

namespace brood::pool {
NestedSandbox::~NestedSandbox() { enclosure_->await_death(keeper()); }

Result<> NestedSandbox::build(bool /*expects_move*/) {
  making_cgroup_ = core_.cgroup_worker->run(
      [parent = enclosure_->owner().cgroup, limits = blueprint_->limits,
       shown = blueprint_->root.shows_cgroups] {
        return shown ? JobCgroup::make_with_view(parent, limits) : JobCgroup::make(parent, limits);
      },
      [this](Result<JobCgroup> cgroup) {
        report(cgroup ? start_keeper(std::move(*cgroup)) : Failure(cgroup.error()));
      });
  return {};
}

Result<> NestedSandbox::start_keeper(JobCgroup cgroup) {
  JobCgroup& own = cgroups_.emplace_back(std::move(cgroup));
  const Owner& owner = enclosure_->owner();
  Description job{.scratch = blueprint_->shape.scratch, .storage = blueprint_->shape.storage};

  message::BuildNestedSandbox order;
  order.sandbox = TRY(blueprint_->keeper_order());
  order.enclosure = TRY(duplicate(enclosure_->keeper()));
  order.user_namespace = TRY(duplicate(enclosure_->users().handle.get()));
  order.tenancy = TRY(plan::plan_tenancy({job, {}, *blueprint_, owner.account, owner.files}));
  order.cgroups = plan::cgroup_pid_files(std::move(own.entrances));
  if (own.view) order.cgroup_view = TRY(own.take_view());
  order.cgroup_view.own_namespace =
      plan::needs_cgroup_namespace(plan::targets_of(order.cgroup_view));
  return core_.builder->start_keeper(keeper_link_, keeper_handlers(), std::move(order));
}

void NestedSandbox::on_keeper(message::FromKeeper news) {
  auto* built = std::get_if<message::Built>(&news);
  if (built != nullptr && phase_ == Phase::kAdmitting) {
    Result<> confined = context(inspect(), "the zygote's spare was refused");
    return confined ? park() : report(confined);
  }
  if (built != nullptr) namespaces_ = std::move(built->namespaces);
  SandboxHandle::on_keeper(std::move(news));
}

// The zygote could keep this channel for itself. So nothing with privilege ever goes into it.
Result<> NestedSandbox::request_fork() {
  Fd channel = TRY(
      spare_link_.open(*core_.loop, {[this](message::FromSpare news) { on_spare(std::move(news)); },
                                     [this] { on_spare_closed(); }, vet_spare}));
  sandbox::Preparation plan{.landlock = blueprint_->root.landlock};
  if (blueprint_->shape.storage == StorageMode::kWrite) {
    plan.landlock->writable.emplace_back(sandbox::kStoragePath);
  }
  for (size_t i = 1; i < namespaces_.size(); ++i) {
    Fd handle = TRY(duplicate(namespaces_[i].handle.get()));
    plan.handles.push_back({std::move(handle), namespaces_[i].kind});
  }
  TRY(spare_link_.send(std::move(plan)));
  deadline_ = core_.loop->after(patience_, [this] {
    report(fail("the zygote made no spare within {}", brood::to_string(patience_)));
  });
  Fd pids = TRY(duplicate(namespaces_[0].handle.get()));
  return delegate_->fork_spare(*this, {id(), std::move(pids), std::move(channel)});
}

void NestedSandbox::on_spare_closed() {
  // From the launch on, its wait status says more than a closed channel does.
  std::string cause = spare_link_.why_closed(phase_ < Phase::kLaunching ? "the spare died" : "");
  if (spare_link_.was_abused()) return enclosure_->condemn("its spare broke the rules: " + cause);
  if (!cause.empty()) report(fail("{}", cause));
}

void NestedSandbox::on_prepared(message::Done done) {
  phase_ = Phase::kAdmitting;
  spare_ = std::move(done.self);
  report(context(admit(), "the zygote's spare was refused"));
}

Result<> NestedSandbox::admit() {
  if (!spare_) return fail("it did not say who it is");
  Suspect spare = TRY(Suspect::find(spare_.get()));
  TRY(spare.check_inside(namespaces_[0], enclosure_->owner().account.uid));
  const std::vector<pid_t>& pids = spare.status().pids;  // on the host, in the enclosure, in here
  pid_ = pids[0];
  exit_watch_ = enclosure_->watch(pids[1], [this](auto exit) { on_spare_exit(exit); });
  return keeper_link_.send(message::Admit{pids[2]});
}

// The keeper has put a process of that pid in the cgroup. Since the spare lives, it was the spare.
Result<> NestedSandbox::inspect() {
  deadline_ = {};
  TRY(check_confined(spare_.get(), enclosure_->confinement(std::exchange(namespaces_, {}))));
  cgroups::Usage usage = TRY(cgroup().usage());
  if (usage.counts_tasks && usage.tasks != 1) return fail("it is not alone in its cgroup");
  return {};
}

Result<> NestedSandbox::launch(sandbox::Launch plan) {
  plan.seclabel.clear();  // it has its zygote's
  return send_launch(std::move(plan));
}

void NestedSandbox::kill_inside() {
  SandboxHandle::kill_inside();
  enclosure_->await_death(keeper());
}

}  // namespace brood::pool
