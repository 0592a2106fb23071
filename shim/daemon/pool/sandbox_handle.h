// The daemon's handle on one sandbox: a keeper, a cgroup and the spare that becomes its job.
//
//   cgroup worker: make the cgroup ──────────┐
//   keeper: namespaces and root ─▶ (gateway) ┴─▶ zygote: fork ─▶ spare: prepare ─▶ parked ─▶ launch
#pragma once

#include <functional>
#include <memory>

#include "shim/daemon/plan/blueprint.h"
#include "shim/daemon/pool/core.h"
#include "shim/daemon/pool/job_cgroup.h"
#include "shim/daemon/pool/lease.h"

namespace brood::pool {

using SharedBlueprint = std::shared_ptr<const plan::Blueprint>;
using SpareLink = events::Link<message::FromSpare, message::ToSpare>;

events::Exit exit_of(const message::Exited& exited);

class SandboxHandle {
 public:
  // Told what happens: first the pool, then the job. Any call may destroy the SandboxHandle.
  class Delegate {
   public:
    // The keeper and the cgroup are ready. Only before parking.
    virtual Result<> fork_spare(SandboxHandle& sandbox, message::Fork order);
    // The spare has parked or, after launch(), handed control to the payload.
    virtual void on_ready(SandboxHandle& sandbox) = 0;
    virtual void on_failure(SandboxHandle& sandbox, const std::string& cause) = 0;
    virtual void on_exit(SandboxHandle& sandbox, std::optional<events::Exit> exit) = 0;
    virtual void on_drained(bool /*overflowed*/) {}
    // Only from the keeper of a sandbox that encloses a zygote.
    virtual void on_reaped(const message::Exited& /*exited*/) {}

   protected:
    ~Delegate() = default;
  };

  struct Setup {
    Core& core;
    uint64_t id;
    SharedBlueprint blueprint;
    Delegate& delegate;
  };

  explicit SandboxHandle(Setup setup);
  SandboxHandle(const SandboxHandle&) = delete;
  SandboxHandle& operator=(const SandboxHandle&) = delete;
  virtual ~SandboxHandle();

  // A spare that is expected to move to another cgroup parks without a view of its first one,
  // which would have to be unmounted while the request waits.
  virtual Result<> build(bool expects_move);
  void on_forked(message::Forked forked, pid_t zygote);
  void hand_to(Delegate& delegate) { delegate_ = &delegate; }

  // Has a parked spare mount a tenant's storage now. A failure shows as the spare's end.
  Result<> move_in(Lease lease, sandbox::Tenancy tenancy);
  const std::optional<Lease>& lease() const { return lease_; }
  // Whether its Launch must bring the tenant's storage and account.
  virtual bool needs_tenancy() const { return !lease_; }

  // Has the spare move to another cgroup as it launches.
  void move_to(JobCgroup cgroup) { cgroups_.push_back(std::move(cgroup)); }
  bool has_moved() const { return cgroups_.size() > 1; }
  virtual Result<> launch(sandbox::Launch plan);
  // After the launch of a zygote, which goes on using the spare's channel.
  Fd release_channel() { return spare_link_.release(); }

  Result<> start_relay(message::Relay order);
  // A relay that cannot be told is dead, and on_failure() follows.
  void drain_relay() const { (void)relay_link_.send(message::Drain{}); }
  void dismiss_relay() { relay_link_.close(); }
  // Tells the gateway, if there is one, that its job is over. Readable once it has exited.
  Fd dismiss_gateway();

  Result<> signal(int number, bool whole_group) const;
  bool payload_has_exited() const;
  // Kills everything inside. The keeper's pidfd is readable once that is done.
  virtual void kill_inside();

  uint64_t id() const { return id_; }
  pid_t pid() const { return pid_; }
  events::Clock::duration build_time() const { return parked_ - begun_; }
  uid_t guest_uid() const { return *guest_uid_; }
  // Why the payload started afresh, if it has said so. For when it has ended.
  std::string take_cold_reason();
  int keeper() const { return keeper_.get(); }
  int seccomp_listener() const { return listener_.get(); }
  const plan::Blueprint& blueprint() const { return *blueprint_; }
  cgroups::JobGroup& cgroup() const { return *cgroups_.back().group; }

 protected:
  enum class Phase : uint8_t {
    kBuilding,   // its keeper or gateway has yet to report
    kBuilt,      // and once it has a cgroup too, the spare is forked and prepares
    kAdmitting,  // only that of an owned zygote: it is being put in its cgroup
    kParked,
    kLaunching,
    kRunning,
  };

  KeeperLink::Handlers keeper_handlers();
  virtual void on_keeper(message::FromKeeper news);
  virtual Result<> request_fork();
  virtual void on_prepared(message::Done done);
  void on_spare(message::FromSpare news);
  void on_spare_exit(std::optional<events::Exit> exit);
  void park();
  Result<> send_launch(sandbox::Launch plan);
  void report(const Result<>& outcome);

  Core& core_;
  SharedBlueprint blueprint_;
  Delegate* delegate_;
  Phase phase_ = Phase::kBuilding;

  events::Subscription making_cgroup_;
  std::vector<JobCgroup> cgroups_;  // the job's is the last
  KeeperLink keeper_link_;
  SpareLink spare_link_;
  pid_t pid_ = 0;
  Fd spare_;
  events::Subscription exit_watch_;

 private:
  Result<> start_gateway(const plan::GatewayRoot& root);
  void on_built();
  Result<sandbox::CgroupView> update_cgroup_view(const sandbox::Launch& plan);

  uint64_t id_;
  std::vector<std::string> cgroup_mounts_;  // those that the spare has been given
  Fd keeper_;
  KeeperLink relay_link_;    // the relay exits when this closes
  KeeperLink gateway_link_;  // the gateway exits when this closes

  host::GuestUid guest_uid_;
  Fd listener_;
  events::Clock::time_point begun_ = events::Clock::now();
  events::Clock::time_point parked_;
  std::optional<Lease> lease_;
  std::shared_ptr<bool> alive_ = std::make_shared<bool>();
};

}  // namespace brood::pool
