#include "shim/jobs/tenants.h"

#include "base/log.h"
#include "shim/plan/blueprint.h"

namespace brood::jobs {

Tenant::Tenant(pool::Host& host, state::Storage storage, std::shared_ptr<cgroups::Group> cgroup,
               std::optional<uint64_t> most_tasks)
    : host_(host),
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
  host_.cgroup_worker->discard(std::move(taken));
  return std::nullopt;
}

void Tenant::restock(const cgroups::Limits& limits) {
  if (!cgroup_ || stocked_ || restocking_) return;
  restocking_ = host_.cgroup_worker->run(
      [parent = cgroup_, limits] { return pool::JobCgroup::make(parent, limits); },
      [this](Result<pool::JobCgroup> made) {
        restocking_ = {};
        if (made) stocked_ = std::move(*made);
      });
}

Result<std::unique_ptr<Tenants>> Tenants::make(pool::Host& host, const Config& config,
                                               const std::string& state_folder,
                                               state::Holder holder) {
  std::unique_ptr<Tenants> tenants(new Tenants(host, config));
  tenants->path_ = state_folder;
  tenants->holder_ = holder;
  if (holder == state::Holder::kDaemon) {
    TRY(tenants->open_state());
    tenants->storage_folder_ = tenants->state_->tenants_path();
  }
  tenants->disk_worker_ = TRY(events::Worker::make(*host.loop, "brood-disk"));
  // A changed quota means a copy, which should not wait for the first job.
  for (const auto& [name, tenant] : config.tenants) {
    if (!tenant.quota) continue;
    auto complain = [where = tenant.where.str()](const auto& opened) {
      if (!opened) log("{}: {}", where, opened.error().message);
    };
    tenants->opening_quotas_.push_back(tenants->open(name, complain));
  }
  return tenants;
}

Result<> Tenants::open_state() {
  state::UidRange uids{host_.ids.tenants.first, host_.ids.tenants.count};
  if (!state_) state_ = TRY(state::StateFolder::open(path_, holder_, uids));
  return {};
}

const TenantConfig* Tenants::config_of(const std::optional<TenantName>& name) const {
  auto found = name ? config_.tenants.find(*name) : config_.tenants.end();
  return found == config_.tenants.end() ? nullptr : &found->second;
}

std::shared_ptr<Tenant> Tenants::find(const TenantName& name) const {
  auto entry = entries_.find(name);
  return entry == entries_.end() ? nullptr : entry->second.tenant;
}

events::Subscription Tenants::open(const TenantName& name, Opened done) {
  Entry& entry = entries_[name];
  events::Subscription place = entry.waiting.push("", std::move(done));
  if (entry.opening) return place;
  entry.opening = disk_worker_->run([this, name] { return load(name); },
                                    [&entry](const Result<std::shared_ptr<Tenant>>& opened) {
                                      entry.opening = {};
                                      entry.tenant = opened.value_or(nullptr);
                                      while (!entry.waiting.empty()) entry.waiting.pop()(opened);
                                    });
  return place;
}

Result<std::shared_ptr<Tenant>> Tenants::load(const TenantName& name) {
  TRY(open_state());
  const TenantConfig* config = config_of(name);
  bool has_quota = config != nullptr && !host_.protections.lack(platform::kQuota);
  state::Storage storage = TRY(state_->open_tenant(name, has_quota ? config->quota : std::nullopt));
  TRY(context(host_.check_tenant_uid(storage.uid), "tenant {}", name.str()));

  cgroups::Limits ceilings = config ? plan::cgroup_limits(config->options) : cgroups::Limits{};
  ceilings.cpuset.reset();  // each job has its own, which bounds them all
  std::shared_ptr<cgroups::Group>& cgroup = cgroups_[name];
  if (!cgroup && ceilings != cgroups::Limits{}) {
    cgroup = TRY(context(host_.cgroup->make_group("tenant-" + name.str(), ceilings), "tenant {}",
                         name.str()));
  }
  return std::make_shared<Tenant>(host_, std::move(storage), cgroup, ceilings.tasks);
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
