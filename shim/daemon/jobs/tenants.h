// Tenants while the daemon runs: their open storage, and the cgroups that hold their ceilings.
// A tenant is open for as long as anything holds its Tenant, and for a while after.
#pragma once

#include <deque>
#include <map>
#include <memory>

#include "policy/authorize.h"
#include "shim/daemon/events/fair_queue.h"
#include "shim/daemon/pool/core.h"
#include "shim/daemon/pool/job_cgroup.h"
#include "shim/daemon/state/state_folder.h"

namespace brood::jobs {

class Tenant {
 public:
  Tenant(pool::Core& core, state::Storage storage, std::shared_ptr<cgroups::Group> cgroup,
         std::optional<uint64_t> most_tasks);
  ~Tenant();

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
  using Done = std::function<void(Result<>)>;

  // Whether opening a tenant that does not exist makes it. The limit is its pattern's
  // `max-tenants`.
  enum class Making : uint8_t { kNever, kWithinLimit, kAlways };
  static Making making_for(const Peer& peer) {
    return peer.is_operator ? Making::kAlways : Making::kWithinLimit;
  }

  // A daemon opens the state folder now. A one-shot job opens it only if it has a tenant.
  static Result<std::unique_ptr<Tenants>> make(pool::Core& core, const Config& config,
                                               const std::string& state_folder,
                                               state::Holder holder, size_t most_idle);

  // Empty for a one-shot job.
  const std::string& storage_folder() const { return storage_folder_; }

  // The config has changed. Jobs that start from now on are under its ceilings. A quota changes
  // once its tenant has no job.
  void reconfigure();

  const TenantConfig* config_of(const std::optional<TenantName>& name) const;
  // Null if it is not open.
  std::shared_ptr<Tenant> find(const TenantName& name);
  // The same for an onlooker: it is no use of the tenant, whose terms may be out of date.
  std::shared_ptr<Tenant> peek(const TenantName& name) const;
  // `done` is called later, even if the tenant is open.
  [[nodiscard]] events::Subscription open(const TenantName& name, Making making, Opened done);
  // Gives null if there is no such tenant.
  [[nodiscard]] events::Subscription open_existing(const TenantName& name, Opened done);
  std::vector<TenantName> open_names() const;

  // The zygotes that an open tenant has added. The pointer lasts until the loop's next event.
  const state::ZygoteRecord* added_zygote(const TenantName& tenant, const std::string& name) const;
  std::vector<state::ZygoteRecord> added_zygotes(const TenantName& tenant) const;
  // These two take effect even if the Subscription ends early, and in the order of the calls.
  // The tenant exists. A zygote of the same name is replaced.
  [[nodiscard]] events::Subscription save_zygote(const TenantName& tenant,
                                                 state::ZygoteRecord record, Done done);
  // The error's code is ENOENT if there is no such zygote, or no such tenant.
  [[nodiscard]] events::Subscription forget_zygote(const TenantName& tenant,
                                                   const std::string& name, Done done);

  // Those that `peer` may act as.
  [[nodiscard]] events::Subscription list(
      const Peer& peer, std::function<void(Result<std::vector<state::TenantUsage>>)> done);
  // Nothing may hold the tenant. Whoever waits for it to open gets an error.
  [[nodiscard]] events::Subscription remove(const TenantName& name, Done done);

 private:
  struct Terms {
    std::optional<Quota> quota;
    cgroups::Limits ceilings;
    bool operator==(const Terms&) const = default;
  };
  using ZygoteRecords = std::vector<state::ZygoteRecord>;
  // What the disk worker needs to know to decide on a tenant that does not exist.
  struct Licence {
    Making making = Making::kNever;
    std::optional<TenantPattern> pattern;
    size_t most_tenants = 0;
  };
  struct Loaded {
    std::shared_ptr<Tenant> tenant;
    ZygoteRecords zygotes;
  };
  struct Entry {
    std::shared_ptr<Tenant> tenant;
    ZygoteRecords zygotes;
    Terms terms;                                 // that it was opened on
    bool outdated = false;                       // they may not be the config's
    std::vector<std::weak_ptr<Tenant>> earlier;  // that jobs may still hold
    // Its files exceed its quota. Finding that out takes a copy, so it stands until a reload.
    std::optional<Error> misfit;
    events::Subscription opening;
    events::FairQueue<Opened> waiting;
    Making making = Making::kNever;  // the most that any of those allows
    events::Clock::time_point used;
  };

  Tenants(pool::Core& core, const Config& config) : core_(core), config_(config) {}
  Result<> open_state();
  Terms terms_of(const TenantName& name) const;
  void review(const TenantName& name, Entry& entry);
  void queue_opening(const TenantName& name, Entry& entry);
  void start_opening(const TenantName& name, Entry& entry);
  void finish_opening(const TenantName& name, Result<Loaded> loaded);
  events::Subscription change_zygotes(const TenantName& tenant, std::function<Result<>()> change,
                                      Done done);

  // Calls `errand` once the disk worker is free and it is the turn of `asker`.
  events::Subscription in_turn(const std::string& asker, std::function<void()> errand);
  void run_next_errand();

  static bool is_idle(Entry& entry);
  std::optional<Duration> idle_time_of(const TenantName& name) const;
  void close_idle();
  void close(const TenantName& name);
  void unmount(const TenantName& name);

  // These run on the disk worker.
  Result<> check_licence(const TenantName& name, const Licence& licence);
  Result<Loaded> load(const TenantName& name, const Terms& terms, const Licence& licence);
  Result<std::shared_ptr<cgroups::Group>> cgroup_for(const TenantName& name,
                                                     const cgroups::Limits& ceilings);

  pool::Core& core_;
  const Config& config_;
  std::string path_;
  state::Holder holder_ = state::Holder::kDaemon;
  size_t most_idle_ = 0;

  // Only the disk worker uses these three. A tenant's cgroup outlasts its Tenant while the
  // cgroups of its last jobs are going away. If it is opened meanwhile, those still count.
  std::unique_ptr<state::StateFolder> state_;
  std::map<TenantName, std::pair<cgroups::Limits, std::weak_ptr<cgroups::Group>>> cgroups_;
  uint64_t replaced_cgroups_ = 0;

  std::string storage_folder_;
  std::map<TenantName, Entry> entries_;
  std::vector<events::Subscription> opening_quotas_;
  std::deque<events::Subscription> changing_zygotes_;  // in the disk worker's order
  events::FairQueue<std::function<void()>> errands_;
  events::Subscription next_errand_;
  events::Subscription closing_;
  std::unique_ptr<events::Worker> disk_worker_;
};

}  // namespace brood::jobs
