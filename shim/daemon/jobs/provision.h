// Gathers what an admitted job needs before it can launch. For a warm job everything is at hand,
// and start() goes straight through; otherwise each missing thing is waited for in turn.
#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "shim/daemon/jobs/tenants.h"
#include "shim/daemon/plan/launch_plan.h"
#include "shim/daemon/pool/zygote_handle.h"
#include "shim/protocol/request.h"

namespace brood::jobs {

// A request that passed authorization.
struct Order {
  protocol::Run request;
  Description description;
  std::shared_ptr<pool::ZygoteHandle>
      zygote;  // a reload leaves it running for as long as this lasts
  std::vector<Fd> stdio;
  Fd console;  // with request.terminal
  Tenants::Making making = Tenants::Making::kWithinLimit;

  std::string tenant_name() const { return request.tenant ? request.tenant->str() : ""; }
  bool is_owned() const { return zygote->config().owner.has_value(); }
  // An owned zygote's spares have moved in as they were built.
  std::optional<pool::Lease> lease() const {
    return is_owned() ? std::nullopt : pool::Lease::of(request.tenant, description);
  }
};

struct Provisions {
  std::shared_ptr<Tenant> tenant;
  plan::Resolved resolved;
  std::vector<sandbox::PidFile> pid_files;
  std::unique_ptr<pool::SandboxHandle> sandbox;
  bool warm = false;  // its spare was parked before the request came
};

class Provisioner final : pool::SandboxHandle::Delegate {
 public:
  // `done` may destroy the Provisioner.
  Provisioner(pool::Core& core, Tenants& tenants, const Order& order,
              std::function<void(Result<Provisions>)> done)
      : core_(core), tenants_(tenants), order_(order), done_(std::move(done)) {}

  void start() { resume({}); }

 private:
  // Each returns whether it has its thing. If not, it has arranged for resume() to be called.
  Result<bool> open_tenant();
  Result<bool> look_up_names();
  Result<bool> wait_for_zygote();
  Result<bool> choose_blueprint();
  Result<bool> take_sandbox();
  Result<bool> place_in_cgroup();

  void resume(Result<> outcome);
  // A callback that stores a result with `keep`, and resumes.
  template <class T, class Keep>
  auto then(Keep keep);

  void on_ready(pool::SandboxHandle& /*sandbox*/) override {}
  void on_failure(pool::SandboxHandle& sandbox, const std::string& cause) override;
  void on_exit(pool::SandboxHandle& sandbox, std::optional<events::Exit> exit) override;

  pool::Core& core_;
  Tenants& tenants_;
  const Order& order_;
  std::function<void(Result<Provisions>)> done_;

  Provisions have_;
  bool looked_up_ = false;
  pool::SharedBlueprint custom_;  // if the zygote's spares have the wrong shape
  bool needs_new_cgroup_ = false;
  bool placed_ = false;
  events::Subscription waiting_;
};

}  // namespace brood::jobs
