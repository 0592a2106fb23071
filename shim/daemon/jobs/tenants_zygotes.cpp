// The records of added zygotes: on the disk, and in a copy for the loop while their tenant is open.

#include <algorithm>

#include "shim/daemon/jobs/tenants.h"

namespace brood::jobs {

const state::ZygoteRecord* Tenants::added_zygote(const TenantName& tenant,
                                                 const std::string& name) const {
  auto entry = entries_.find(tenant);
  if (entry == entries_.end()) return nullptr;
  const ZygoteRecords& records = entry->second.zygotes;
  auto found = std::ranges::find(records, name, &state::ZygoteRecord::name);
  return found == records.end() ? nullptr : &*found;
}

std::vector<state::ZygoteRecord> Tenants::added_zygotes(const TenantName& tenant) const {
  auto entry = entries_.find(tenant);
  return entry == entries_.end() ? ZygoteRecords() : entry->second.zygotes;
}

events::Subscription Tenants::save_zygote(const TenantName& tenant, state::ZygoteRecord record,
                                          Done done) {
  const TenantConfig* config = config_of(tenant);
  size_t most = config ? config->most_zygotes : TenantConfig().most_zygotes;
  auto save = [this, tenant, record = std::move(record), most]() -> Result<> {
    if (most == 0) return fail("tenant {} may add no zygote: its 'max-zygotes' is 0", tenant.str());
    ZygoteRecords records = TRY(state_->list_zygotes(tenant));
    bool is_new = std::ranges::count(records, record.name, &state::ZygoteRecord::name) == 0;
    if (is_new && records.size() >= most) {
      return fail("tenant {} has its limit of {} zygotes: remove one, or raise 'max-zygotes'",
                  tenant.str(), most);
    }
    return state_->save_zygote(tenant, record);
  };
  return change_zygotes(tenant, std::move(save), std::move(done));
}

events::Subscription Tenants::forget_zygote(const TenantName& tenant, const std::string& name,
                                            Done done) {
  auto forget = [this, tenant, name]() -> Result<> {
    if (TRY(state_->forget_zygote(tenant, name))) return {};
    return Failure(
        Error{fmt::format("tenant {} has added no zygote '{}'", tenant.str(), name), ENOENT});
  };
  return change_zygotes(tenant, std::move(forget), std::move(done));
}

// The records are read back whatever the outcome, since a change can fail after its commit.
events::Subscription Tenants::change_zygotes(const TenantName& tenant,
                                             std::function<Result<>()> change, Done done) {
  auto work = [this, tenant, change = std::move(change)] {
    Result<> changed = open_state().and_then(change);
    return std::pair(changed, open_state().and_then([&] { return state_->list_zygotes(tenant); }));
  };
  auto waiter = std::make_shared<Done>(std::move(done));
  auto update = [this, tenant, waiter](const std::pair<Result<>, Result<ZygoteRecords>>& outcome) {
    changing_zygotes_.pop_front();
    auto [changed, records] = outcome;
    auto entry = entries_.find(tenant);
    if (records && entry != entries_.end()) entry->second.zygotes = *records;
    if (changed && !records) changed = Failure(records.error());
    if (Done tell = std::exchange(*waiter, nullptr)) tell(changed);
  };
  changing_zygotes_.push_back(disk_worker_->run(std::move(work), std::move(update)));
  return events::Subscription([waiter] { *waiter = nullptr; });
}

}  // namespace brood::jobs
