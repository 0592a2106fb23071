// One job, from its admission to its verdict.
//
//   queued ─▶ provisioning ─▶ launching ─▶ running ─▶ ending ─▶ over
#pragma once

#include <functional>
#include <memory>
#include <set>

#include "shim/daemon/jobs/admission.h"
#include "shim/daemon/jobs/capture.h"
#include "shim/daemon/jobs/job_stdio.h"
#include "shim/daemon/jobs/provision.h"
#include "shim/daemon/jobs/watchdog.h"

namespace brood::jobs {

class Job final : pool::SandboxHandle::Delegate {
 public:
  // Neither call may destroy the Job at once.
  struct Observer {
    std::function<void(pid_t)> on_started;
    // Once: an outcome, or the reason why the payload never ran. The job counts as running for as
    // long as the ticket is kept.
    std::function<void(Result<protocol::Outcome>, std::shared_ptr<Admission::Ticket>)> on_over;
  };

  Job(pool::Core& core, Tenants& tenants, std::string id, Order order, Observer observer);
  Job(const Job&) = delete;
  Job& operator=(const Job&) = delete;
  ~Job();

  void start(Admission& admission, const Admission::Bounds& bounds);
  // A job whose payload has not been launched is cancelled instead.
  void signal(int number, bool whole_group);
  void cancel(const std::string& reason);

  const Order& order() const { return order_; }
  const std::vector<std::string>& warnings() const { return have_.resolved.warnings; }
  bool over() const { return phase_ == Phase::kOver; }
  protocol::JobStatus status() const;  // less the arguments

 private:
  enum class Phase : uint8_t { kQueued, kProvisioning, kLaunching, kRunning, kEnding, kOver };

  void provision();
  void on_provisioned(Result<Provisions> provisions);
  plan::LaunchInputs launch_inputs(const plan::Blueprint& blueprint) const;
  Result<> launch();
  void expect_another();
  Result<> connect_stdio(sandbox::Launch& plan);

  void on_ready(pool::SandboxHandle& sandbox) override;
  void on_failure(pool::SandboxHandle& sandbox, const std::string& cause) override;
  void on_exit(pool::SandboxHandle& sandbox, std::optional<events::Exit> exit) override;
  void on_drained(bool overflowed) override;

  void intervene(Intervention intervention);
  void kill_sandbox();
  void wind_up();
  void await_empty_cgroup();
  void on_captured();
  void conclude(Result<cgroups::Usage> usage);
  std::string cold_reason() const;
  void report(Result<protocol::Outcome> outcome);

  pool::Core& core_;
  Tenants& tenants_;
  std::string id_;
  Order order_;
  Observer observer_;
  Phase phase_ = Phase::kQueued;

  Admission* admission_ = nullptr;
  std::shared_ptr<Admission::Ticket> ticket_;
  std::unique_ptr<Provisioner> provisioner_;
  Provisions have_;
  int lost_spares_ = 0;
  std::optional<Capture> capture_;
  std::optional<Watchdog> watchdog_;
  std::set<std::string> learned_;

  bool relaying_ = false;  // the relay may still hold output

  std::optional<Intervention> intervention_;
  std::optional<events::Exit> exit_;
  std::optional<Result<cgroups::Usage>> final_usage_;  // while the last output is being read
  events::Clock::time_point received_ = events::Clock::now();
  events::Clock::time_point launched_;
  std::optional<events::Clock::time_point> started_;
  events::Clock::time_point ended_;
  events::Subscription drain_timer_;
  events::Subscription stdin_copy_;  // its share of what its tenant may have copied
  events::Subscription keeper_watch_;
};

}  // namespace brood::jobs
