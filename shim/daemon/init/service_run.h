// One run of a service, or of an `exec` command: the daemon's end of its guardian.
#pragma once

#include <functional>
#include <memory>

#include "shim/daemon/init/service_plan.h"
#include "shim/daemon/jobs/watchdog.h"
#include "shim/daemon/pool/zygote_handle.h"

namespace brood::init {

// What all runs share.
struct Stage {
  pool::Core& core;
  events::Worker& worker;
  std::string socket_folder;
};

class ServiceRun {
 public:
  // Neither is called from within a call to the run. `on_ended` may destroy it.
  struct Observer {
    std::function<void()> on_started;
    // Once, when none of its processes is left. An error is any end but an exit with status 0.
    std::function<void(Result<>)> on_ended;
  };

  // `service` comes from apply_properties. `zygote` is null unless it names one.
  ServiceRun(const Stage& stage, ServiceConfig service, std::shared_ptr<pool::ZygoteHandle> zygote,
             Observer observer);
  ServiceRun(const ServiceRun&) = delete;
  ServiceRun& operator=(const ServiceRun&) = delete;
  ~ServiceRun();

  // SIGTERM, and then SIGKILL if it lingers.
  void terminate();
  void kill();
  pid_t pid() const { return pid_; }

 private:
  enum class State : uint8_t {
    kForking,       // waits for its zygote, then its plan and cgroup, then its guardian's fork
    kPreparing,     // its process has the Preparation
    kSpecializing,  // its process has the Launch, or gets it once the gateway is up
    kRunning,
    kEnded,
  };

  struct Planned {
    ServicePlan plan;
    pool::JobCgroup cgroup;
  };

  void make_plan();
  Result<> start_guardian(Planned planned);
  Result<> connect_output(message::Guard& order);
  void prepare(message::ServiceForked forked);
  Result<> start_gateway();
  void tell_process(const message::ToSpare& order);
  void on_guardian(message::FromGuardian news);
  void on_process(message::FromSpare news);
  void abandon(const std::string& cause);
  void end(const std::string& cause);

  const Stage& stage_;
  ServiceConfig service_;
  std::shared_ptr<pool::ZygoteHandle> zygote_;  // until it has been asked to fork
  Observer observer_;
  State state_ = State::kForking;
  events::Subscription pending_;

  ServicePlan plan_;
  pool::JobCgroup cgroup_;
  std::vector<SocketFile> sockets_;
  events::Link<message::FromGuardian, message::ToGuardian> guardian_;
  events::Link<message::FromSpare, message::ToSpare> process_;
  pool::KeeperLink gateway_;  // of `network outbound`
  pid_t pid_ = 0;
  Fd pidfd_;
  Fd listener_;
  std::optional<jobs::Watchdog> watchdog_;
  std::string failure_;  // the first cause of its coming end
};

}  // namespace brood::init
