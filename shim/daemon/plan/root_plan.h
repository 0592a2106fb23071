// Decides what a job's root holds. Reads the host's file system, and changes nothing.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "policy/description.h"
#include "shim/daemon/plan/image.h"
#include "shim/sandbox/plan.h"
#include "shim/sandbox/root.h"

namespace brood::plan {

// Where a job has the stock settings of the host's packages. The rest of /etc links to them.
constexpr const char* kStockSettings = "/etc/.stock";

// What the gateway of `network outbound` sees.
struct GatewayRoot {
  sandbox::RootPlan fixed;
  std::string program;  // slirp4netns
};

struct Root {
  sandbox::RootPlan fixed;
  sandbox::FurnishPlan furnishing;
  sandbox::LandlockPlan landlock;
  std::optional<GatewayRoot> gateway;
  bool shows_cgroups = true;           // unless a bind has taken their place
  std::string lack_of_installed_data;  // the cause, if the root should have had it

  // Whether it shows the host's `path`, under the same name.
  bool shows(const std::string& path) const;
};

// `shared_paths` are those that the zygote shows to its jobs.
Result<Root> plan_root(const Description& description, const std::vector<std::string>& shared_paths,
                       bool runs_as_root);

// What is built once for all the sandboxes of a zygote.
sandbox::RootPlan template_of(const Root& root);

// The text of /etc/resolv.conf on this network.
std::string resolver_config(const Network& network);
Result<GatewayRoot> plan_gateway_root();

}  // namespace brood::plan
