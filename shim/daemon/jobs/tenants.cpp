// Opens tenants. tenants_closing.cpp closes them, and tenants_zygotes.cpp keeps their zygotes.

#include "shim/daemon/jobs/tenants.h"

#include <algorithm>

#include "base/log.h"
#include "shim/daemon/plan/blueprint.h"

namespace brood::jobs {

Tenant::Tenant(pool::Core& core, state::Storage storage, std::shared_ptr<cgroups::Group> cgroup,
               std::optional<uint64_t> most_tasks)
    : core_(core),
      storage_(std::move(storage)),
      cgroup_(std::move(cgroup)),
      most_tasks_(most_tasks) {}

// Removing a cgroup is too slow for the loop.
Tenant::~Tenant() {
  if (cgroup_) core_.cgroup_worker->discard(std::pair(std::move(cgroup_), std::move(stocked_)));
}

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
                                               state::Holder holder, size_t most_idle) {
  std::unique_ptr<Tenants> tenants(new Tenants(core, config));
  tenants->path_ = state_folder;
  tenants->holder_ = holder;
  tenants->most_idle_ = most_idle;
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
    opening_quotas_.push_back(open(name, Making::kAlways, complain));
  }
  close_idle();
}

Result<> Tenants::open_state() {
  state::UidRange uids{core_.ids.tenants.first, core_.ids.tenants.count};
  if (!state_) state_ = TRY(state::StateFolder::open(path_, holder_, uids));
  return {};
}

const TenantConfig* Tenants::config_of(const std::optional<TenantName>& name) const {
  return name ? config_.find_tenant(*name) : nullptr;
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
  entry->second.used = events::Clock::now();
  return entry->second.tenant;
}

std::shared_ptr<Tenant> Tenants::peek(const TenantName& name) const {
  auto entry = entries_.find(name);
  return entry == entries_.end() ? nullptr : entry->second.tenant;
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

events::Subscription Tenants::open(const TenantName& name, Making making, Opened done) {
  Entry& entry = entries_[name];
  entry.making = std::max(entry.making, making);
  events::Subscription place = entry.waiting.push("", std::move(done));
  if (entry.opening) return place;
  if (!find(name)) {
    queue_opening(name, entry);
    return place;
  }
  // It is open, but the caller expects its answer later, and by then that may have changed.
  entry.opening = core_.loop->after({}, [this, name, &entry] {
    entry.opening = {};
    std::shared_ptr<Tenant> tenant = find(name);
    tenant ? finish_opening(name, Loaded{tenant, entry.zygotes}) : queue_opening(name, entry);
  });
  return place;
}

events::Subscription Tenants::open_existing(const TenantName& name, Opened done) {
  return open(name, Making::kNever, [done = std::move(done)](auto opened) {
    if (!opened && opened.error().code == state::kNotMade) opened = nullptr;
    done(std::move(opened));
  });
}

std::vector<TenantName> Tenants::open_names() const {
  std::vector<TenantName> names;
  for (const auto& [name, entry] : entries_) {
    if (entry.tenant) names.push_back(name);
  }
  return names;
}

// One peer can ask for many tenants of a pattern, and then go away. So sections take turns at the
// disk, and what nobody waits for any more is dropped.
void Tenants::queue_opening(const TenantName& name, Entry& entry) {
  const TenantConfig* config = config_of(name);
  entry.opening = in_turn(config ? config->name : "", [this, name, &entry] {
    if (!entry.waiting.empty()) return start_opening(name, entry);
    entry.opening = {};
    entry.making = Making::kNever;
    if (is_idle(entry)) close(name);
  });
}

events::Subscription Tenants::in_turn(const std::string& asker, std::function<void()> errand) {
  if (!next_errand_) next_errand_ = core_.loop->after({}, [this] { run_next_errand(); });
  return errands_.push(asker, std::move(errand));
}

void Tenants::run_next_errand() {
  if (errands_.empty()) return void(next_errand_ = {});
  errands_.pop()();
  next_errand_ = disk_worker_->run([] { return true; }, [this](bool) { run_next_errand(); });
}

void Tenants::start_opening(const TenantName& name, Entry& entry) {
  Terms wanted = terms_of(name);
  std::erase_if(entry.earlier, [](const auto& tenant) { return tenant.expired(); });
  if (entry.earlier.empty()) entry.terms.quota = wanted.quota;
  entry.terms.ceilings = wanted.ceilings;
  entry.outdated = entry.terms.quota != wanted.quota;
  Licence licence{entry.making};
  if (const TenantConfig* config = config_of(name)) {
    licence = {entry.making, config->pattern, config->most_tenants};
  }
  auto work = [this, name, terms = entry.terms, misfit = entry.misfit, licence] {
    return misfit ? Failure(*misfit) : load(name, terms, licence);
  };
  auto done = [this, name, &entry, wanted, making = entry.making](Result<Loaded> loaded) {
    entry.opening = {};
    // A reload may have come between, or a request that may make the tenant.
    bool may_yet_be_made =
        !loaded && loaded.error().code == state::kNotMade && entry.making > making;
    if (terms_of(name) != wanted || may_yet_be_made) return start_opening(name, entry);
    finish_opening(name, std::move(loaded));
  };
  entry.opening = disk_worker_->run(std::move(work), std::move(done));
}

void Tenants::finish_opening(const TenantName& name, Result<Loaded> loaded) {
  Entry& entry = entries_.at(name);
  // Taken out first, since those who waited may open or remove the tenant in their turn.
  events::FairQueue<Opened> waiting = std::exchange(entry.waiting, {});
  entry.making = Making::kNever;
  if (loaded) {
    entry.tenant = loaded->tenant;
    entry.zygotes = std::move(loaded->zygotes);
    entry.used = events::Clock::now();
  } else if (loaded.error().code == state::kDoesNotFit) {
    entry.misfit = loaded.error();
    unmount(name);
  } else if (is_idle(entry)) {
    close(name);
  }
  Result<std::shared_ptr<Tenant>> opened = loaded.map(&Loaded::tenant);
  while (!waiting.empty()) waiting.pop()(opened);
  if (opened) close_idle();
}

Result<> Tenants::check_licence(const TenantName& name, const Licence& licence) {
  if (licence.making == Making::kAlways || TRY(state_->has_tenant(name))) return {};
  if (licence.making == Making::kNever) {
    return Failure(Error{fmt::format("there is no tenant named {}", name.str()), state::kNotMade});
  }
  if (!licence.pattern) return {};
  size_t count = std::ranges::count_if(TRY(state_->tenant_names()), [&](const TenantName& other) {
    return licence.pattern->governs(other);
  });
  if (count < licence.most_tenants) return {};
  return Failure(Error{fmt::format("tenant {} cannot be made: '{}*' has its limit of {} tenants; "
                                   "remove one, or raise 'max-tenants'",
                                   name.str(), licence.pattern->prefix, licence.most_tenants),
                       state::kNotMade});
}

Result<Tenants::Loaded> Tenants::load(const TenantName& name, const Terms& terms,
                                      const Licence& licence) {
  TRY(open_state());
  TRY(check_licence(name, licence));
  state::Storage storage = TRY(state_->open_tenant(name, terms.quota));
  TRY(context(core_.check_tenant_uid(storage.uid), "tenant {}", name.str()));
  auto cgroup = TRY(context(cgroup_for(name, terms.ceilings), "tenant {}", name.str()));
  Result<ZygoteRecords> zygotes = state_->list_zygotes(name);
  if (!zygotes) log("tenant {} goes without its zygotes: {}", name.str(), zygotes.error().message);
  return Loaded{std::make_shared<Tenant>(core_, std::move(storage), cgroup, terms.ceilings.tasks),
                std::move(zygotes).value_or(ZygoteRecords())};
}

Result<std::shared_ptr<cgroups::Group>> Tenants::cgroup_for(const TenantName& name,
                                                            const cgroups::Limits& ceilings) {
  std::erase_if(cgroups_, [](const auto& known) { return known.second.second.expired(); });
  if (ceilings == cgroups::Limits{}) return nullptr;
  auto& [old_ceilings, old] = cgroups_[name];
  // New ceilings get a new cgroup: lowering those of running jobs could kill them.
  if (auto kept = old.lock(); kept && old_ceilings == ceilings) return kept;
  std::string plain = "tenant-" + name.str();
  Result<std::unique_ptr<cgroups::Group>> made = core_.cgroup->make_group(plain, ceilings);
  if (!made && made.error().code == EEXIST) {
    made = core_.cgroup->make_group(fmt::format("{}@{}", plain, ++replaced_cgroups_), ceilings);
  }
  std::shared_ptr<cgroups::Group> cgroup = TRY(std::move(made));
  old_ceilings = ceilings;
  old = cgroup;
  return cgroup;
}

events::Subscription Tenants::list(
    const Peer& peer, std::function<void(Result<std::vector<state::TenantUsage>>)> done) {
  auto work = [this, peer]() -> Result<std::vector<state::TenantUsage>> {
    TRY(open_state());
    return state_->list_tenants_where(
        [&](const TenantName& name) { return peer.may_act_as(name); });
  };
  // First its place among the errands, and then the worker's task.
  auto step = std::make_shared<events::Subscription>();
  *step = in_turn(fmt::format("uid {}", peer.uid),
                  [=, this, done = std::move(done)] { *step = disk_worker_->run(work, done); });
  return events::Subscription([step] { *step = {}; });
}

}  // namespace brood::jobs
