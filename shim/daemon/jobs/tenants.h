// Tenants while the daemon runs: their open storage, and the cgroups that hold their ceilings.
#pragma once

#include <map>
#include <memory>

#include "policy/config.h"
#include "shim/daemon/events/fair_queue.h"
#include "shim/daemon/pool/core.h"
#include "shim/daemon/pool/job_cgroup.h"
#include "shim/daemon/state/state_folder.h"

namespace brood::jobs {

class Tenant {
 public:
  Tenant(pool::Core& core, state::Storage storage, std::shared_ptr<cgroups::Group> cgroup,
         std::optional<uint64_t> most_tasks);

  uid_t uid() const { return storage_.uid; }
  int files() const { return storage_.files.get(); }

  // Null if it has no ceilings. Its jobs then stay in the cgroups that their spares parked in.
  const std::shared_ptr<cgroups::Group>& cgroup() const { return cgroup_; }
  // The kernel holds forks to the ceiling on tasks, but lets a process that is moved in pass.
  Result<> check_room() const;

  // A job cgroup that was made ahead of time, if there is one that can take these limits.
  std::optional<pool::JobCgroup> take_job_cgroup(const cgroups::Limits& limits);
  void restock(const cgroups::Limits& limits);

  // A spare that has mounted these files ahead of a request must not outlast the Tenant.
  void keep_reservation(const std::string& zygote, events::Subscription spare) {
    reservations_[zygote] = std::move(spare);
  }

  uint64_t copied_stdin_bytes = 0;  // that its live jobs may hold

 private:
  pool::Core& core_;
  state::Storage storage_;
  std::shared_ptr<cgroups::Group> cgroup_;
  std::optional<uint64_t> most_tasks_;
  std::optional<pool::JobCgroup> stocked_;
  events::Subscription restocking_;
  std::map<std::string, events::Subscription> reservations_;
};

class Tenants {
 public:
  using Opened = std::function<void(Result<std::shared_ptr<Tenant>>)>;

  // A daemon opens the state folder now. A one-shot job opens it only if it has a tenant.
  static Result<std::unique_ptr<Tenants>> make(pool::Core& core, const Config& config,
                                               const std::string& state_folder,
                                               state::Holder holder);

  // Empty for a one-shot job.
  const std::string& storage_folder() const { return storage_folder_; }

  // The config has changed. Jobs that start from now on are under its ceilings. A quota changes
  // once its tenant has no job.
  void reconfigure();

  const TenantConfig* config_of(const std::optional<TenantName>& name) const;
  // Null if it has not been opened yet.
  std::shared_ptr<Tenant> find(const TenantName& name);
  [[nodiscard]] events::Subscription open(const TenantName& name, Opened done);

  [[nodiscard]] events::Subscription list(
      std::function<void(Result<std::vector<state::TenantUsage>>)> done);
  // The tenant must have no job.
  [[nodiscard]] events::Subscription remove(const TenantName& name,
                                            std::function<void(Result<>)> done);

 private:
  struct Terms {
    std::optional<Quota> quota;
    cgroups::Limits ceilings;
    bool operator==(const Terms&) const = default;
  };
  struct Entry {
    std::shared_ptr<Tenant> tenant;
    Terms terms;                                 // that it was opened on
    bool outdated = false;                       // they may not be the config's
    std::vector<std::weak_ptr<Tenant>> earlier;  // that jobs may still hold
    // Its files exceed its quota. Finding that out takes a copy, so it stands until a reload.
    std::optional<Error> misfit;
    events::Subscription opening;
    events::FairQueue<Opened> waiting;
  };

  Tenants(pool::Core& core, const Config& config) : core_(core), config_(config) {}
  Result<> open_state();
  Terms terms_of(const TenantName& name) const;
  void review(const TenantName& name, Entry& entry);
  void start_opening(const TenantName& name, Entry& entry);
  Result<std::shared_ptr<Tenant>> load(const TenantName& name, const Terms& terms);

  pool::Core& core_;
  const Config& config_;
  std::string path_;
  state::Holder holder_ = state::Holder::kDaemon;

  // Only the disk worker uses these three. A tenant's cgroup outlasts its removal, since the
  // cgroups of its last jobs may still be going away.
  std::unique_ptr<state::StateFolder> state_;
  std::map<TenantName, std::pair<cgroups::Limits, std::shared_ptr<cgroups::Group>>> cgroups_;
  uint64_t replaced_cgroups_ = 0;

  std::string storage_folder_;
  std::map<TenantName, Entry> entries_;
  std::vector<events::Subscription> opening_quotas_;
  std::unique_ptr<events::Worker> disk_worker_;
};

}  // namespace brood::jobs
