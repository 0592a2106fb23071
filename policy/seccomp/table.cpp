#include "policy/seccomp/table.h"

#include <set>

#include "base/text.h"

namespace brood::seccomp {

Profile empty_table(const Target& target, Action otherwise) {
  return {
      .abis = {&abis_of(target.machine).front()}, .otherwise = otherwise, .int_arguments = true};
}

void add_rows(Profile& profile, std::initializer_list<Row> rows) {
  for (const Row& row : rows) {
    std::vector<std::string_view> calls = split(row.calls, ' ');
    profile.rules.push_back({{calls.begin(), calls.end()}, row.action, row.conditions});
  }
}

void add_rest_from(Profile& profile, const Profile& base) {
  std::set<std::string> decided;
  for (const Rule& rule : profile.rules) {
    if (rule.conditions.empty()) decided.insert(rule.calls.begin(), rule.calls.end());
  }
  for (Rule rule : base.rules) {
    std::erase_if(rule.calls, [&](const std::string& call) { return decided.contains(call); });
    if (!rule.calls.empty()) profile.rules.push_back(std::move(rule));
  }
}

}  // namespace brood::seccomp
