#include "cgroups/cpu_list.h"

#include <vector>

#include "base/text.h"

namespace brood::cgroups {

Result<CpuSet> parse_cpu_list(std::string_view text) {
  CpuSet cpus;
  for (std::string_view range : split(trim(text), ',')) {
    std::vector<std::string_view> ends = split(range, '-');
    std::optional<size_t> first = to_number<size_t>(ends.front());
    std::optional<size_t> last = to_number<size_t>(ends.back());
    if (ends.size() > 2 || !first || !last || *first > *last || *last >= cpus.size()) {
      return fail("cpuset '{}' is not a list of CPUs such as 0-2,5", printable(text));
    }
    for (size_t cpu = *first; cpu <= *last; ++cpu) cpus.set(cpu);
  }
  return cpus;
}

std::string format_cpu_list(const CpuSet& cpus) {
  std::vector<std::string> ranges;
  for (size_t cpu = 0; cpu < cpus.size(); ++cpu) {
    if (!cpus[cpu]) continue;
    size_t first = cpu;
    while (cpu + 1 < cpus.size() && cpus[cpu + 1]) ++cpu;
    ranges.push_back(first == cpu ? fmt::format("{}", cpu) : fmt::format("{}-{}", first, cpu));
  }
  return join(ranges, ",");
}

}  // namespace brood::cgroups
