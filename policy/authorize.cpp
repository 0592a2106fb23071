#include "policy/authorize.h"

#include <algorithm>

#include "base/text.h"
#include "policy/options.h"

namespace brood {
namespace {

template <class T>
bool contains(const std::vector<T>& values, const T& value) {
  return std::find(values.begin(), values.end(), value) != values.end();
}

// Whether both set `option`, and the zygote's value is strictly the narrower.
bool zygote_is_narrower(const Option& option, const Description& zygote,
                        const Description& tenant) {
  return option.exceeds(tenant, zygote) && !option.exceeds(zygote, tenant) &&
         !option.show(zygote).empty();
}

// Two profiles, two networks or two lists of CPUs may each allow what the other does not. The
// allowance then has the tenant's value, which a job may not take.
Result<> check_within_zygote(const Option& option, const ZygoteConfig& zygote,
                             const Description& job) {
  const Description& own = zygote.options;
  bool is_limit = !option.repeatable() && !option.show(own).empty() && !option.exceeds(own, own);
  if (!is_limit || !option.exceeds(job, own)) return {};
  return fail("{}: the tenant's '{}' is not within zygote {}'s '{}': set it in only one of the two",
              option.name, printable(option.show(job)[0]), zygote.name,
              printable(option.show(own)[0]));
}

}  // namespace

bool Peer::has_pattern_for(const TenantName& tenant) const {
  return std::ranges::any_of(patterns,
                             [&](const TenantPattern& pattern) { return pattern.governs(tenant); });
}

bool Peer::may_act_as(const std::optional<TenantName>& tenant) const {
  return is_operator || (tenant && (contains(tenants, *tenant) || has_pattern_for(*tenant)));
}

Peer identify_peer(const Config& config, uid_t uid, uid_t owner) {
  Peer peer{.uid = uid, .is_operator = uid == owner};
  if (peer.is_operator) return peer;
  for (const auto& [name, tenant] : config.tenants) {
    if (contains(tenant.peers, uid)) peer.tenants.push_back(name);
  }
  for (const auto& [prefix, tenant] : config.tenant_patterns) {
    if (contains(tenant.peers, uid)) peer.patterns.push_back(*tenant.pattern);
  }
  return peer;
}

Result<std::optional<TenantName>> choose_tenant(const Peer& peer,
                                                const std::optional<TenantName>& asked) {
  if (peer.may_act_as(asked)) return asked;
  // The same words whether or not the tenant exists, which is not this peer's business.
  if (asked) return fail("tenant: uid {} is not among the peers of '{}'", peer.uid, asked->str());
  if (!peer.patterns.empty()) {
    return fail("tenant: name one, because uid {} is a peer of '{}*'", peer.uid,
                peer.patterns[0].prefix);
  }
  if (peer.tenants.size() == 1) return peer.tenants[0];
  return fail("tenant: name one, because uid {} is a peer of {}", peer.uid, peer.tenants.size());
}

Description allowance(const ZygoteConfig& zygote, const TenantConfig* tenant) {
  Description allowed = overlay(default_description(), zygote.options);
  if (tenant == nullptr) return allowed;
  for (const Option& option : all_options()) {
    if (option.repeatable() || !zygote_is_narrower(option, zygote.options, tenant->options)) {
      option.copy(allowed, tenant->options);
    }
  }
  if (zygote.options.cpuset && tenant->options.cpuset) {
    CpuList shared;
    std::ranges::set_intersection(zygote.options.cpuset->cpus, tenant->options.cpuset->cpus,
                                  std::back_inserter(shared.cpus));
    if (!shared.cpus.empty()) allowed.cpuset = shared;
  }
  // Rlimits come one to a resource, so the narrower is chosen for each.
  for (const Rlimit& own : effective_rlimits(zygote.options.rlimits)) {
    for (const Rlimit& other : effective_rlimits(tenant->options.rlimits)) {
      if (own.resource == other.resource && own.hard < other.hard) allowed.rlimits.push_back(own);
    }
  }
  return allowed;
}

Result<Description> authorize(const Peer& peer, const ZygoteConfig& zygote,
                              const TenantConfig* tenant, const Description& asked) {
  Description allowed = allowance(zygote, tenant);
  if (asked.capabilities && asked.capabilities != allowed.capabilities) {
    return fail("capabilities: no request may ask for them; grant them in a zygote section");
  }
  if (!peer.is_operator) {
    // A tenant may use the zygotes that it owns, but may add one only to a parent that it may use.
    const std::string& name = zygote.is_added ? zygote.parent : zygote.name;
    bool is_listed =
        tenant == nullptr || tenant->zygotes.empty() || contains(tenant->zygotes, name);
    if (!is_listed && (!zygote.owner || zygote.is_added)) {
      return fail("zygote: '{}' is refused: this tenant may use {}", name,
                  join(tenant->zygotes, ", "));
    }
    for (const Option& option : all_options()) {
      if (std::optional<std::string> ceiling = option.exceeds(asked, allowed)) {
        return fail("{}: '{}' is refused: {}", option.name,
                    printable(join(option.show(asked), ", ")), *ceiling);
      }
    }
  }
  Description job = overlay(std::move(allowed), asked);
  if (tenant == nullptr) return job;
  for (const Option& option : all_options()) {
    bool is_operators_choice = peer.is_operator && !option.show(asked).empty();
    if (!is_operators_choice) TRY(check_within_zygote(option, zygote, job));
  }
  return job;
}

}  // namespace brood
