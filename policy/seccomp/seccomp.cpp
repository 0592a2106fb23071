#include "policy/seccomp/seccomp.h"

#include <nlohmann/json.hpp>
#include <set>

#include "base/text.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {

Result<Filter> compile_profile(const std::string& profile, const Target& target) {
  if (profile == "default") return compile(default_profile(target), target);
  if (profile == "debug") return compile(debug_profile(target), target);
  if (profile == "compute") return compile(compute_profile(target), target);
  if (profile == "strict") return compile(strict_profile(target), target);
  Json json = TRY(read_json_file(profile));
  std::vector<std::string> unknown = unknown_keys(json);
  Result<Filter> filter = context(compile_json(json, "", target), "{}", profile);
  if (!filter) {
    if (!unknown.empty()) filter.error().message += "; " + unknown.front();
    return filter;
  }
  for (const std::string& warning : unknown) {
    filter->warnings.push_back(fmt::format("{}: warning: {}", printable(profile, kWhole), warning));
  }
  return filter;
}

Result<Filter> compile_json(const Json& profile, const std::string& field, const Target& target) {
  Result<Filter> filter = compile(TRY(read_profile(profile, field, target)), target);
  if (field.empty()) return filter;
  return context(std::move(filter), "{}", field);
}

Filter notify_all() {
  return {.program = {BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF)}, .notifies = true};
}

std::string allow_list_profile(const std::vector<std::string>& calls) {
  std::set<std::string> names(calls.begin(), calls.end());
  Json rules = Json::array();
  if (!names.empty()) rules.push_back({{"action", "SCMP_ACT_ALLOW"}, {"names", names}});
  if (!names.contains(newest_call())) {
    rules.push_back({{"action", "SCMP_ACT_KILL_PROCESS"},
                     {"comment", "Calls newer than any named here get ENOSYS instead of killing."},
                     {"names", Json::array({newest_call()})}});
  }
  return json_text({{"defaultAction", "SCMP_ACT_KILL_PROCESS"}, {"syscalls", rules}}, 2) + "\n";
}

}  // namespace brood::seccomp
