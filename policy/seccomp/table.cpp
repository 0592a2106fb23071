#include "policy/seccomp/table.h"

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

}  // namespace brood::seccomp
