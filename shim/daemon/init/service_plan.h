// Resolves a service's options into the plans that a job has too. Unlike a job, it starts from the
// host as it is, and each option takes something away.
#pragma once

#include "cgroups/cgroups.h"
#include "policy/boot_config.h"
#include "policy/properties.h"
#include "shim/daemon/init/host_files.h"
#include "shim/daemon/plan/root_plan.h"
#include "shim/sandbox/guardian_messages.h"

namespace brood::init {

struct ServicePlan {
  message::Surroundings surroundings;
  sandbox::Preparation preparation;
  sandbox::Launch launch;  // less its stdio
  cgroups::Limits limits;
  bool shows_cgroups = false;  // in a root of its own
  std::optional<plan::GatewayRoot> gateway;
  std::vector<Owner> socket_owners;
};

// The service as it would start now: with its properties expanded, and its memory limit settled.
Result<ServiceConfig> apply_properties(ServiceConfig service, const Properties& properties);

// `executes` is false where its arguments are for a zygote, whose `shared_paths` a job's root would
// show. May be slow.
Result<ServicePlan> plan_service(const ServiceConfig& service, bool executes,
                                 std::vector<std::string> shared_paths);

}  // namespace brood::init
