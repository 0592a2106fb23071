// The `tenant` section.

#include <algorithm>

#include "base/text.h"
#include "policy/accounts.h"
#include "policy/option_values.h"
#include "policy/sections.h"

namespace brood::rc {
namespace {

constexpr int64_t kMostJobs = 100'000;
constexpr int64_t kMostTenants = 1'000'000;
constexpr int64_t kMostZygotes = 256;

Result<> parse_peers(TenantConfig& tenant, const Setting& setting) {
  for (const std::string& name : TRY(parse_words(join(setting.words, " ")))) {
    tenant.peers.push_back(TRY(find_user(name)).uid);
  }
  return {};
}

Result<> parse_zygotes(TenantConfig& tenant, const Setting& setting) {
  tenant.zygotes.insert(tenant.zygotes.end(), setting.words.begin(), setting.words.end());
  return {};
}

// "100M", "100 MiB" or "100M 5000".
Result<> parse_quota(TenantConfig& tenant, const Setting& setting) {
  Words size = setting.words;
  std::optional<uint64_t> inodes;
  if (size.size() > 1 && to_number<int64_t>(size.back())) {
    inodes = TRY(context(parse_integer(size.back(), 1, 1'000'000'000), "inodes"));
    size = size.first(size.size() - 1);
  }
  Bytes bytes = TRY(parse_nonzero_bytes(join(size, " ")));
  tenant.quota = {bytes, inodes.value_or(std::clamp<uint64_t>(bytes.count >> 13, 256, 1 << 24))};
  return {};
}

template <auto kMember, int64_t kLeast, int64_t kMost>
Result<> parse_count(TenantConfig& tenant, const Setting& setting) {
  tenant.*kMember = TRY(parse_integer(join(setting.words, " "), kLeast, kMost));
  return {};
}

Result<> parse_most_tenants(TenantConfig& tenant, const Setting& setting) {
  if (!tenant.pattern) return fail("it belongs in a pattern's section, such as 'tenant user-*'");
  return parse_count<&TenantConfig::most_tenants, 0, kMostTenants>(tenant, setting);
}

template <auto kMember>
Result<> parse_timeout(TenantConfig& tenant, const Setting& setting) {
  Duration time = TRY(parse_duration(join(setting.words, " ")));
  if (time == Duration::zero()) return fail("it must be more than zero");
  tenant.*kMember = time;
  return {};
}

constexpr Keyword<TenantConfig> kTenantKeywords[] = {
    {"peers", parse_peers},
    {"zygotes", parse_zygotes},
    {"quota", parse_quota},
    {"jobs", parse_count<&TenantConfig::jobs, 1, kMostJobs>},
    {"queue", parse_count<&TenantConfig::queue, 0, kMostJobs>},
    {"max-tenants", parse_most_tenants},
    {"max-zygotes", parse_count<&TenantConfig::most_zygotes, 0, kMostZygotes>},
    {"preload-timeout", parse_timeout<&TenantConfig::preload_timeout>},
    {"idle-timeout", parse_timeout<&TenantConfig::idle_timeout>},
};

// Finds the section's place in the config, which is empty unless the name is taken.
Result<TenantConfig*> place_of(Config& config, const std::string& name) {
  size_t star = name.find('*');
  if (star == std::string::npos) return &config.tenants[TRY(TenantName::parse(name))];
  if (star + 1 != name.size()) {
    return fail("'{}' is not a pattern: use one '*', at the end, as in 'user-*'",
                printable(name, 80));
  }
  std::string prefix = name.substr(0, star);
  if (!prefix.empty()) TRY(context(check_name(prefix), "before the '*'"));
  TenantConfig& tenant = config.tenant_patterns[prefix];
  tenant.pattern = {.prefix = prefix};
  return &tenant;
}

}  // namespace

Result<Section> begin_tenant(Config& config, const Setting& header) {
  if (header.words.size() != 1) return fail("expected: tenant NAME");
  TenantConfig& tenant = *TRY(context(place_of(config, header.words[0]), "tenant"));
  if (!tenant.name.empty()) {
    return fail("tenant {} is already defined at {}", tenant.name, tenant.where.str());
  }
  tenant.name = header.words[0];
  tenant.where = header.where;
  return [&tenant](const Setting& setting) -> Result<> {
    if (setting.keyword == "capabilities") return fail("capabilities belong in a zygote section");
    Names known;
    if (TRY(try_keywords(tenant, kTenantKeywords, setting, known))) return {};
    return parse_job_option(tenant.options, setting, known);
  };
}

void link_tenant_patterns(Config& config) {
  for (auto& [prefix, tenant] : config.tenant_patterns) {
    for (const auto& [name, exact] : config.tenants) {
      if (name.str().starts_with(prefix)) tenant.pattern->except_names.push_back(name);
    }
    for (const auto& [other, longer] : config.tenant_patterns) {
      if (other != prefix && other.starts_with(prefix)) {
        tenant.pattern->except_prefixes.push_back(other);
      }
    }
  }
}

}  // namespace brood::rc
