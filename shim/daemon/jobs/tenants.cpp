#include "shim/daemon/jobs/tenants.h"

#include "base/log.h"
#include "shim/daemon/plan/blueprint.h"

namespace brood::jobs {

Tenant::Tenant(pool::Core& core, state::Storage storage, std::shared_ptr<cgroups::Group> cgroup,
               std::optional<uint64_t> most_tasks)
    : core_(core),
      storage_(std::move(storage)),
      cgroup_(std::move(cgroup)),
      most_tasks_(most_tasks) {}

Result<> Tenant::check_room() const {
  if (!most_tasks_ || TRY(cgroup_->tasks()) < *most_tasks_) return {};
  return fail("busy: the tenant's jobs have all of the {} tasks that 'pids' allows", *most_tasks_);
}

std::optional<pool::JobCgroup> Tenant::take_job_cgroup(const cgroups::Limits& limits) {
  std::optional<pool::JobCgroup> taken = std::exchange(stocked_, std::nullopt);
  if (!taken || taken->group->change_limits(limits).value_or(false)) return taken;
  core_.cgroup_worker->discard(std::move(taken));
  return std::nullopt;
}

void Tenant::restock(const cgroups::Limits& limits) {
  if (!cgroup_ || stocked_ || restocking_) return;
  restocking_ = core_.cgroup_worker->run(
      [parent = cgroup_, limits] { return pool::JobCgroup::make_with_view(parent, limits); },
      [this](Result<pool::JobCgroup> made) {
        restocking_ = {};
        if (made) stocked_ = std::move(*made);
      });
}

Result<std::unique_ptr<Tenants>> Tenants::make(pool::Core& core, const Config& config,
                                               const std::string& state_folder,
                                               state::Holder holder) {
  std::unique_ptr<Tenants> tenants(new Tenants(core, config));
  tenants->path_ = state_folder;
  tenants->holder_ = holder;
  if (holder == state::Holder::kDaemon) {
    TRY(tenants->open_state());
    tenants->storage_folder_ = tenants->state_->tenants_path();
  }
  tenants->disk_worker_ = TRY(events::Worker::make(*core.loop, "brood-disk"));
  tenants->reconfigure();
  return tenants;
}

void Tenants::reconfigure() {
  for (auto& [name, entry] : entries_) {
    entry.outdated = true;
    entry.misfit.reset();
  }
  // A changed quota means a copy, which should not wait for the first job.
  opening_quotas_.clear();
  for (const auto& [name, tenant] : config_.tenants) {
    if (!tenant.quota || find(name)) continue;
    auto complain = [where = tenant.where.str()](const auto& opened) {
      if (!opened) log("{}: {}", where, opened.error().message);
    };
    opening_quotas_.push_back(open(name, complain));
  }
}

Result<> Tenants::open_state() {
  state::UidRange uids{core_.ids.tenants.first, core_.ids.tenants.count};
  if (!state_) state_ = TRY(state::StateFolder::open(path_, holder_, uids));
  return {};
}

const TenantConfig* Tenants::config_of(const std::optional<TenantName>& name) const {
  auto found = name ? config_.tenants.find(*name) : config_.tenants.end();
  return found == config_.tenants.end() ? nullptr : &found->second;
}

Tenants::Terms Tenants::terms_of(const TenantName& name) const {
  const TenantConfig* config = config_of(name);
  if (config == nullptr) return {};
  Terms terms{config->quota, plan::cgroup_limits(config->options)};
  if (core_.protections.lack(host::kQuota)) terms.quota.reset();
  terms.ceilings.cpuset.reset();  // each job has its own, which bounds them all
  return terms;
}

std::shared_ptr<Tenant> Tenants::find(const TenantName& name) {
  auto entry = entries_.find(name);
  if (entry == entries_.end()) return nullptr;
  if (entry->second.outdated && entry->second.tenant) review(name, entry->second);
  return entry->second.tenant;
}

// Lets go of the tenant if opening it again would bring it nearer to the config.
void Tenants::review(const TenantName& name, Entry& entry) {
  std::erase_if(entry.earlier, [](const auto& tenant) { return tenant.expired(); });
  bool idle = entry.earlier.empty() && entry.tenant.use_count() == 1;
  Terms wanted = terms_of(name);
  entry.outdated = wanted.quota != entry.terms.quota;
  if (wanted.ceilings != entry.terms.ceilings || (entry.outdated && idle)) {
    entry.earlier.emplace_back(std::exchange(entry.tenant, nullptr));
  }
}

events::Subscription Tenants::open(const TenantName& name, Opened done) {
  Entry& entry = entries_[name];
  events::Subscription place = entry.waiting.push("", std::move(done));
  if (!entry.opening) start_opening(name, entry);
  return place;
}

void Tenants::start_opening(const TenantName& name, Entry& entry) {
  Terms wanted = terms_of(name);
  std::erase_if(entry.earlier, [](const auto& tenant) { return tenant.expired(); });
  if (entry.earlier.empty()) entry.terms.quota = wanted.quota;
  entry.terms.ceilings = wanted.ceilings;
  entry.outdated = entry.terms.quota != wanted.quota;
  auto work = [this, name, terms = entry.terms, misfit = entry.misfit] {
    return misfit ? Failure(*misfit) : load(name, terms);
  };
  auto done = [this, name, &entry, wanted](const Result<std::shared_ptr<Tenant>>& opened) {
    entry.opening = {};
    if (terms_of(name) != wanted) return start_opening(name, entry);  // a reload came between
    if (!opened && opened.error().code == state::kDoesNotFit) entry.misfit = opened.error();
    entry.tenant = opened.value_or(nullptr);
    while (!entry.waiting.empty()) entry.waiting.pop()(opened);
  };
  entry.opening = disk_worker_->run(std::move(work), std::move(done));
}

Result<std::shared_ptr<Tenant>> Tenants::load(const TenantName& name, const Terms& terms) {
  TRY(open_state());
  state::Storage storage = TRY(state_->open_tenant(name, terms.quota));
  TRY(context(core_.check_tenant_uid(storage.uid), "tenant {}", name.str()));

  // New ceilings get a new cgroup: lowering those of running jobs could kill them.
  auto [entry, is_new] = cgroups_.try_emplace(name);
  auto& [ceilings, cgroup] = entry->second;
  if (terms.ceilings == cgroups::Limits{}) {
    cgroup = nullptr;
  } else if (terms.ceilings != ceilings) {
    std::string suffix = is_new ? "" : fmt::format("@{}", ++replaced_cgroups_);
    cgroup = TRY(context(core_.cgroup->make_group("tenant-" + name.str() + suffix, terms.ceilings),
                         "tenant {}", name.str()));
  }
  ceilings = terms.ceilings;
  return std::make_shared<Tenant>(core_, std::move(storage), cgroup, ceilings.tasks);
}

events::Subscription Tenants::list(
    std::function<void(Result<std::vector<state::TenantUsage>>)> done) {
  return disk_worker_->run(
      [this] { return open_state().and_then([this] { return state_->list_tenants(); }); },
      std::move(done));
}

events::Subscription Tenants::remove(const TenantName& name, std::function<void(Result<>)> done) {
  entries_.erase(name);
  return disk_worker_->run(
      [this, name] { return open_state().and_then([&] { return state_->remove_tenant(name); }); },
      std::move(done));
}

}  // namespace brood::jobs
