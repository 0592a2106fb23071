// Looks up what a description only names: users, groups, seccomp profiles and bundles.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "policy/accounts.h"
#include "policy/description.h"
#include "shim/sandbox/gate.h"

namespace brood::plan {

using SharedFilter = std::shared_ptr<const sandbox::FilterProgram>;

struct Group {
  gid_t gid = 0;
  std::string name;
};

struct Resolved {
  std::optional<User> user;
  std::vector<Group> groups;
  SharedFilter filter;  // null if the job has it from its owned zygote already
  // Only the default profile is known to allow the steps that follow parking.
  bool may_load_early = false;
  std::vector<std::string> image_env;  // of the bundle that `rootfs` names
  std::vector<std::string> warnings;   // about a profile that was not remembered
};

class Resolver {
 public:
  // Looks everything up now, and keeps it. For the config's descriptions, before any thread starts.
  Result<> remember(const Description& description);

  // About the profiles that were remembered.
  const std::set<std::string>& warnings() const { return warnings_; }

  // Answers from what was remembered, at once, on any thread.
  std::optional<Resolved> recall(const Description& description) const;

  // May be slow, and is for one thread only. Compiles a profile again only if its file has changed.
  Result<Resolved> resolve(const Description& description);

 private:
  struct Compiled {
    std::string version;
    SharedFilter filter;
    std::vector<std::string> warnings;
  };
  Result<Compiled> filter_for(const Description& description);

  std::map<std::string, User> users_;
  std::map<std::string, gid_t> groups_;
  std::map<std::string, std::vector<std::string>> image_envs_;
  std::map<std::string, SharedFilter> filters_;
  std::map<std::string, Compiled> requested_filters_;
  std::set<std::string> warnings_;
};

// The filter of an owned zygote whose jobs are `allowed` this.
Result<SharedFilter> owned_zygote_filter(const Description& allowed);
// Makes a job's filter one that can be loaded on top of that.
Result<> fit_filter_to_owned_zygote(Resolved& resolved, const Description& job,
                                    const Description& allowed);

// Swaps in the filter of `brood learn`, which reports every call.
void use_learning_filter(Resolved& resolved);

}  // namespace brood::plan
