// Resolves a job's description into the Launch that its spare carries out.
#pragma once

#include <string>
#include <vector>

#include "shim/daemon/plan/blueprint.h"

namespace brood::plan {

// Who a job is, unless its description names a user.
struct Account {
  uid_t uid = 0;
  std::string name;
};

struct LaunchInputs {
  const Description& description;
  const Resolved& resolved;
  const Blueprint& blueprint;
  Account account;
  int storage_folder = -1;  // the tenant's files; -1 without a tenant
};

Result<sandbox::Tenancy> plan_tenancy(const LaunchInputs& inputs);
// Everything but that, the arguments, stdio and pid files.
sandbox::Launch plan_launch(const LaunchInputs& inputs);

// Opens the `writepid` files. `explicit_limits` has what the config or the request set, which a
// move to another cgroup must not undo.
Result<std::vector<sandbox::PidFile>> open_pid_files(const std::vector<std::string>& paths,
                                                     const Description& explicit_limits);
// Fills in the text of those that are not cgroup files.
void address_pid_files(std::vector<sandbox::PidFile>& files, pid_t pid);

}  // namespace brood::plan
