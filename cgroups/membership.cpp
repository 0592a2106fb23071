#include "cgroups/membership.h"

#include "base/files.h"
#include "base/text.h"

namespace brood::cgroups {

Result<std::vector<Membership>> memberships_of(const std::string& process) {
  std::string text = TRY(read_file(fmt::format("/proc/{}/cgroup", process)));
  std::vector<Membership> memberships;
  for (std::string_view line : split(text, '\n')) {
    std::vector<std::string_view> fields = split(line, ':');
    if (fields.size() < 3) continue;
    // The path may hold colons of its own.
    std::string path(line.substr(fields[0].size() + fields[1].size() + 2));
    memberships.push_back({std::string(fields[1]), path});
  }
  return memberships;
}

}  // namespace brood::cgroups
