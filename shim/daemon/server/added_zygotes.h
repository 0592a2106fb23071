// The zygotes that tenants have added. The state folder says which there are. This has a handle on
// each that has been used since the config was last read, and lets only so many run at once.
#pragma once

#include <map>
#include <set>

#include "shim/daemon/jobs/owners.h"

namespace brood::daemon {

class AddedZygotes {
 public:
  using Handle = std::shared_ptr<pool::OwnedZygote>;
  // Told what the preload printed.
  using Added = std::function<void(const Result<std::string>&)>;

  AddedZygotes(pool::Core& core, const Config& config, const pool::Zygotes& declared,
               jobs::Tenants& tenants, size_t most_running)
      : core_(core),
        config_(config),
        declared_(declared),
        tenants_(tenants),
        most_running_(most_running) {}

  // The tenant is open. Null if it has added no such zygote.
  Result<Handle> find(const TenantName& tenant, const std::string& name);
  std::vector<Handle> running() const;

  // Starts it beside any of the same name, which it replaces only once it has preloaded and is on
  // the disk. The Subscription may end within `done`.
  Result<events::Subscription> add(const TenantName& tenant, jobs::Tenants::Making making,
                                   state::ZygoteRecord record, Added done);
  bool is_adding(const TenantName& tenant) const { return adding_->contains(tenant); }

  // These only stop them. Without a name, it is all of the tenant's.
  void stop(const TenantName& tenant, const std::optional<std::string>& name);
  // The config has changed, so each starts afresh when it is next needed.
  void retire_all();

 private:
  struct Entry {
    state::ZygoteRecord record;
    Handle zygote;
  };
  struct Addition;

  Result<Handle> make(const TenantName& tenant, const state::ZygoteRecord& record);
  void preload(Addition& addition);
  void prove(Addition& addition);
  void save(Addition& addition);
  void install(const TenantName& tenant, Entry entry);
  void make_room();

  pool::Core& core_;
  const Config& config_;
  const pool::Zygotes& declared_;
  jobs::Tenants& tenants_;
  size_t most_running_;
  uint64_t generation_ = 0;
  std::map<std::pair<TenantName, std::string>, Entry> entries_;
  std::shared_ptr<std::multiset<TenantName>> adding_ =
      std::make_shared<std::multiset<TenantName>>();
};

}  // namespace brood::daemon
