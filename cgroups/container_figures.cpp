// What a container has used, under the names that runc gives the figures.
#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/container.h"

namespace brood::cgroups {
namespace {

struct Source {
  const char* figure;
  const char* file;
  const char* key = "";  // what starts its line, if the file has several
  uint64_t scale = 1;
};

constexpr uint64_t kNanosecondsPerTick = 10'000'000;

constexpr Source kV1Sources[] = {
    {"cpu/usage/total", "cpuacct.usage"},
    {"cpu/usage/user", "cpuacct.stat", "user ", kNanosecondsPerTick},
    {"cpu/usage/kernel", "cpuacct.stat", "system ", kNanosecondsPerTick},
    {"cpu/throttling/periods", "cpu.stat", "nr_periods "},
    {"cpu/throttling/throttledPeriods", "cpu.stat", "nr_throttled "},
    {"cpu/throttling/throttledTime", "cpu.stat", "throttled_time "},
    {"memory/cache", "memory.stat", "cache "},
    {"memory/usage/usage", "memory.usage_in_bytes"},
    {"memory/usage/max", "memory.max_usage_in_bytes"},
    {"memory/usage/limit", "memory.limit_in_bytes"},
    {"memory/usage/failcnt", "memory.failcnt"},
    {"memory/swap/usage", "memory.memsw.usage_in_bytes"},
    {"memory/swap/limit", "memory.memsw.limit_in_bytes"},
    {"memory/kernel/usage", "memory.kmem.usage_in_bytes"},
    {"memory/oomKills", "memory.oom_control", "oom_kill "},
    {"pids/current", "pids.current"},
    {"pids/limit", "pids.max"},
};

constexpr Source kV2Sources[] = {
    {"cpu/usage/total", "cpu.stat", "usage_usec ", 1000},
    {"cpu/usage/user", "cpu.stat", "user_usec ", 1000},
    {"cpu/usage/kernel", "cpu.stat", "system_usec ", 1000},
    {"cpu/throttling/periods", "cpu.stat", "nr_periods "},
    {"cpu/throttling/throttledPeriods", "cpu.stat", "nr_throttled "},
    {"cpu/throttling/throttledTime", "cpu.stat", "throttled_usec ", 1000},
    {"memory/cache", "memory.stat", "file "},
    {"memory/usage/usage", "memory.current"},
    {"memory/usage/max", "memory.peak"},
    {"memory/usage/limit", "memory.max"},
    {"memory/usage/failcnt", "memory.events", "max "},
    {"memory/swap/usage", "memory.swap.current"},
    {"memory/swap/limit", "memory.swap.max"},
    {"memory/kernel/usage", "memory.stat", "kernel "},
    {"memory/oomKills", "memory.events", "oom_kill "},
    {"pids/current", "pids.current"},
    {"pids/limit", "pids.max"},
};

}  // namespace

// A figure that the host does not keep, or a limit that is not set, is left out.
std::vector<Figure> ContainerGroup::figures() const {
  auto read = [this](std::string_view file) {
    const Place* place = find(file.substr(0, file.find('.')));
    return place ? read_file(join_path(place->path, file)).value_or("") : "";
  };
  std::vector<Figure> all;
  for (const Source& source : is_v2() ? kV2Sources : kV1Sources) {
    std::string text = read(source.file);
    std::string_view key = source.key;
    for (std::string_view line : split(text, '\n')) {
      auto value =
          line.starts_with(key) ? to_number<uint64_t>(line.substr(key.size())) : std::nullopt;
      if (value) all.emplace_back(source.figure, *value * source.scale);
    }
  }
  std::string details = read("memory.stat");
  for (std::string_view line : split(details, '\n')) {
    std::vector<std::string_view> words = split(line, ' ');
    if (auto value = to_number<uint64_t>(words.back())) {
      all.emplace_back(fmt::format("memory/raw/{}", words[0]), *value);
    }
  }
  return all;
}

}  // namespace brood::cgroups
