#include "shim/daemon/jobs/provision.h"

#include "policy/options.h"

namespace brood::jobs {

template <class T, class Keep>
auto Provisioner::then(Keep keep) {
  return [this, keep](Result<T> result) { resume(std::move(result).map(keep)); };
}

void Provisioner::resume(Result<> outcome) {
  constexpr Result<bool> (Provisioner::*kNeeds[])() = {
      &Provisioner::open_tenant,      &Provisioner::look_up_names, &Provisioner::wait_for_zygote,
      &Provisioner::choose_blueprint, &Provisioner::take_sandbox,  &Provisioner::place_in_cgroup,
  };
  waiting_ = {};
  for (auto need : kNeeds) {
    if (!outcome) break;
    Result<bool> met = (this->*need)();
    if (met == false) return;
    if (!met) outcome = Failure(met.error());
  }
  auto done = std::move(done_);
  done(std::move(outcome).map([this] { return std::move(have_); }));
}

Result<bool> Provisioner::open_tenant() {
  const std::optional<TenantName>& name = order_.request.tenant;
  if (name && !have_.tenant) have_.tenant = tenants_.find(*name);
  if (!name || have_.tenant) return true;
  waiting_ = tenants_.open(*name, order_.making, then<std::shared_ptr<Tenant>>([this](auto tenant) {
    have_.tenant = std::move(tenant);
  }));
  return false;
}

Result<bool> Provisioner::look_up_names() {
  if (looked_up_) return true;
  looked_up_ = true;
  const Description& description = order_.description;
  std::optional<plan::Resolved> known = order_.zygote->resolver()->recall(description);
  if (known && description.writepid.empty() && !order_.request.learn) {
    have_.resolved = *std::move(known);
    return order_.zygote->accept(description, have_.resolved).map([] { return true; });
  }

  const TenantConfig* tenant = tenants_.config_of(order_.request.tenant);
  Description stated = overlay(order_.zygote->config().options, order_.request.options);
  if (tenant != nullptr) stated = overlay(std::move(stated), tenant->options);
  auto look_up = [resolver = order_.zygote->resolver(), description, stated,
                  learn = order_.request.learn]() -> Result<Provisions> {
    Provisions found;
    found.resolved = TRY(resolver->resolve(description));
    if (learn) plan::use_learning_filter(found.resolved);
    found.pid_files = TRY(plan::open_pid_files(description.writepid, stated));
    return found;
  };
  waiting_ = core_.lookup_worker->run(look_up, [this](Result<Provisions> found) {
    if (!found) return resume(Failure(found.error()));
    have_.resolved = std::move(found->resolved);
    have_.pid_files = std::move(found->pid_files);
    resume(order_.zygote->accept(order_.description, have_.resolved));
  });
  return false;
}

Result<bool> Provisioner::wait_for_zygote() {
  if (have_.sandbox || order_.zygote->blueprint()) return true;
  waiting_ =
      order_.zygote->when_preloaded([this](Result<> outcome) { resume(std::move(outcome)); });
  return false;
}

Result<bool> Provisioner::choose_blueprint() {
  if (have_.sandbox || custom_) return true;
  const pool::ZygoteHandle& zygote = *order_.zygote;
  if (!order_.description.invoke_with && !needs_new_cgroup_ &&
      zygote.blueprint()->shape.serves(plan::Shape::of(order_.description, have_.resolved))) {
    return true;
  }
  auto draw = [description = order_.description, resolved = have_.resolved,
               shared = zygote.paths_for(order_.description)] {
    return plan::draw_blueprint(description, resolved, shared);
  };
  waiting_ = core_.lookup_worker->run(draw, then<plan::Blueprint>([this](plan::Blueprint drawn) {
                                        custom_ =
                                            std::make_shared<plan::Blueprint>(std::move(drawn));
                                      }));
  return false;
}

Result<bool> Provisioner::take_sandbox() {
  if (have_.sandbox) return true;
  pool::Pool& pool = order_.zygote->pool();
  std::string tenant = order_.tenant_name();
  if (!custom_) have_.sandbox = pool.take(tenant, order_.lease());
  have_.warm = have_.sandbox != nullptr;
  if (have_.warm) {
    have_.sandbox->hand_to(*this);
    return true;
  }
  waiting_ = pool.wait(tenant, custom_, [this](auto taken) {
    // EAGAIN: the zygote died while it made this spare, and the request waits for the next one.
    if (!taken) return resume(taken.error().code == EAGAIN ? Result<>() : Failure(taken.error()));
    have_.sandbox = std::move(*taken);
    have_.sandbox->hand_to(*this);
    resume({});
  });
  return false;
}

Result<bool> Provisioner::place_in_cgroup() {
  if (std::exchange(placed_, true)) return true;
  cgroups::Limits limits = plan::cgroup_limits(order_.description);
  if (order_.is_owned()) {
    // Its spare is in its owner's cgroup already, and cannot move. Another is made to order.
    if (TRY(have_.sandbox->cgroup().change_limits(limits))) return true;
    needs_new_cgroup_ = true;
    waiting_ = core_.loop->after({}, [this] { on_failure(*have_.sandbox, ""); });
    return false;
  }
  std::shared_ptr<cgroups::Group> parent = have_.tenant ? have_.tenant->cgroup() : nullptr;
  if (!parent) {
    if (TRY(have_.sandbox->cgroup().change_limits(limits))) return true;
    parent = core_.cgroup;
  } else {
    TRY(have_.tenant->check_room());
    if (std::optional<pool::JobCgroup> stocked = have_.tenant->take_job_cgroup(limits)) {
      have_.sandbox->move_to(*std::move(stocked));
      return true;
    }
  }
  waiting_ = core_.cgroup_worker->run(
      [parent, limits] { return pool::JobCgroup::make_with_view(parent, limits); },
      then<pool::JobCgroup>([this](auto made) { have_.sandbox->move_to(std::move(made)); }));
  return false;
}

// The spare was lost before it saw the request, so another will do.
void Provisioner::on_failure(pool::SandboxHandle& /*sandbox*/, const std::string& /*cause*/) {
  have_.sandbox = nullptr;
  placed_ = false;
  resume({});
}

void Provisioner::on_exit(pool::SandboxHandle& sandbox, std::optional<events::Exit> /*exit*/) {
  on_failure(sandbox, "");
}

}  // namespace brood::jobs
