#include "policy/ownership.h"

#include <algorithm>

#include "base/text.h"
#include "policy/authorize.h"

namespace brood {
namespace {

// Many are idle at a time, so each keeps few spares until it is busy.
constexpr size_t kFewestSparesOfAdded = 1;

Result<> check_supervision(const Supervision& supervision) {
  // The first two would let the owner's code act on the host by dying.
  const std::pair<bool, const char*> options[] = {
      {supervision.critical, "critical"},
      {!supervision.onrestart.commands.empty(), "onrestart"},
      {supervision.oneshot, "oneshot"},
      {supervision.restart_period.has_value(), "restart_period"},
      {!supervision.sockets.empty(), "socket"},
  };
  for (auto [is_set, option] : options) {
    if (is_set) return fail("{} is not for a zygote that has an owner", option);
  }
  return {};
}

}  // namespace

Result<> check_owned_job(const Description& job) {
  Network::Kind network = job.network.value_or(Network{}).kind;
  if (network == Network::kHost || network == Network::kJoin) {
    return fail("network: an owned zygote and its jobs have networks of their own; use 'outbound'");
  }
  if (job.user || job.groups) {
    return fail("{}: an owned zygote and its jobs have only their owner's ids",
                job.user ? "user" : "group");
  }
  if (job.capabilities.value_or(Capabilities{}).bits != 0) {
    return fail("capabilities: an owned zygote's jobs can have none");
  }
  if (job.writepid.empty()) return {};
  return fail("writepid: an owned zygote and its jobs stay in their owner's cgroups");
}

Result<> check_ownership(const Config& config, const ZygoteConfig& zygote) {
  if (const ZygoteConfig* parent = config.find_zygote(zygote.parent); parent && parent->owner) {
    return fail("parent: {} has an owner, and a parent must be trusted", parent->name);
  }
  if (!zygote.owner) {
    if (!zygote.preload_timeout && !zygote.idle_timeout) return {};
    return fail("{} is for a zygote that has an owner",
                zygote.idle_timeout ? "idle-timeout" : "preload-timeout");
  }
  if (zygote.kind == ZygoteKind::kExec) {
    return fail("owner: an exec zygote loads no code; name it in the tenant's 'zygotes' instead");
  }
  TRY(check_supervision(zygote.supervision));
  return check_owned_job(allowance(zygote, config.find_tenant(*zygote.owner)));
}

Result<> check_owner(const ZygoteConfig& zygote, const std::optional<TenantName>& tenant) {
  if (!zygote.owner || zygote.owner == tenant) return {};
  return fail("zygote: '{}' is refused: only its owner's jobs may use it{}", zygote.name,
              tenant ? "" : ", so name that tenant");
}

Result<ZygoteConfig> added_zygote(const Config& config, const TenantName& owner,
                                  const std::string& name, const std::string& parent,
                                  const std::vector<std::string>& preloads) {
  const ZygoteConfig* found = config.find_zygote(parent);
  if (found == nullptr || !check_owner(*found, owner)) {
    return fail("parent: there is no zygote '{}'", printable(parent));
  }
  if (found->kind == ZygoteKind::kExec)
    return fail("parent: an exec zygote has no memory to share");
  ZygoteConfig zygote{.name = name,
                      .kind = found->kind,
                      .command = found->command,
                      .fewest_spares = std::min(kFewestSparesOfAdded, found->fewest_spares),
                      .most_spares = found->most_spares,
                      .options = found->options,
                      .parent = parent,
                      .leaves_threads = found->leaves_threads,
                      .owner = owner,
                      .is_added = true};
  for (const std::string& entry : preloads) zygote.preloads.push_back({entry});
  TRY(check_ownership(config, zygote));
  return zygote;
}

}  // namespace brood
