// The `tenant` section.

#include <algorithm>

#include "base/text.h"
#include "policy/accounts.h"
#include "policy/option_values.h"
#include "policy/sections.h"

namespace brood::rc {
namespace {

constexpr int64_t kMostJobs = 100'000;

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

template <auto kMember, int64_t kLeast>
Result<> parse_job_count(TenantConfig& tenant, const Setting& setting) {
  tenant.*kMember = TRY(parse_integer(join(setting.words, " "), kLeast, kMostJobs));
  return {};
}

constexpr Keyword<TenantConfig> kTenantKeywords[] = {
    {"peers", parse_peers},
    {"zygotes", parse_zygotes},
    {"quota", parse_quota},
    {"jobs", parse_job_count<&TenantConfig::jobs, 1>},
    {"queue", parse_job_count<&TenantConfig::queue, 0>},
};

}  // namespace

Result<Section> begin_tenant(Config& config, const Setting& header) {
  if (header.words.size() != 1) return fail("expected: tenant NAME");
  TenantName name = TRY(context(TenantName::parse(header.words[0]), "tenant"));
  auto [entry, is_new] = config.tenants.try_emplace(name, TenantConfig{.where = header.where});
  if (!is_new) {
    return fail("tenant {} is already defined at {}", name.str(), entry->second.where.str());
  }
  return [&tenant = entry->second](const Setting& setting) -> Result<> {
    if (setting.keyword == "capabilities") return fail("capabilities belong in a zygote section");
    Names known;
    if (TRY(try_keywords(tenant, kTenantKeywords, setting, known))) return {};
    return parse_job_option(tenant.options, setting, known);
  };
}

}  // namespace brood::rc
