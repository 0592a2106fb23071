#include "shim/host/protections.h"

#include <algorithm>

#include "base/log.h"
#include "base/text.h"

namespace brood::host {
namespace {

constexpr std::array<std::string_view, kProtections.size()> kNames = {
    "memory", "pids", "cpu-time", "cpus", "cpuset", "quota", "uids"};

ProtectionSet limits_in(const Description& description) {
  return ProtectionSet()
      .set(kMemory, description.memory.has_value())
      .set(kPids, description.pids.has_value())
      .set(kCpuTime, description.cpu_time.has_value())
      .set(kCpus, description.cpus.has_value())
      .set(kCpuset, description.cpuset.has_value());
}

}  // namespace

std::string_view to_string(Protection protection) { return kNames[protection]; }

Result<ProtectionSet> parse_protections(std::string_view names) {
  ProtectionSet set;
  for (std::string_view word : split(names, ',')) {
    std::string_view name = trim(word);
    if (name.empty()) continue;
    const auto* found = std::ranges::find(kNames, name);
    if (found == kNames.end()) {
      return fail("'{}' is not one of {}{}", printable(name), join(kNames, ", "),
                  did_you_mean(name, {kNames.begin(), kNames.end()}));
    }
    set.set(found - kNames.begin());
  }
  return set;
}

void Protections::note_lack(Protection protection, std::string cause) {
  lacks_[protection] = std::move(cause);
}

Result<> Protections::require(Protection protection) const {
  if (!lacks_[protection] || waived_[protection]) return {};
  return fail(
      "{0}: cannot be enforced here: {1}; to go without, start Brood with "
      "--allow-unenforced {0}",
      to_string(protection), *lacks_[protection]);
}

Result<> Protections::require(const Description& stated) const {
  ProtectionSet wanted = limits_in(stated);
  for (Protection protection : kProtections) {
    if (wanted[protection]) TRY(require(protection));
  }
  return {};
}

std::vector<std::string_view> Protections::unenforced(const Description& description) const {
  ProtectionSet wanted = limits_in(description).set(kUids);
  std::vector<std::string_view> names;
  for (Protection protection : kProtections) {
    if (wanted[protection] && lacks_[protection]) names.push_back(to_string(protection));
  }
  return names;
}

void Protections::warn_of(const Description& description) const {
  std::vector<std::string_view> names = unenforced(description);
  if ((parse_protections(join(names, ",")).value() & ~waived_).none()) return;
  log("not enforced on this host: {} (`brood doctor` says why; --allow-unenforced {} accepts it)",
      join(names, ", "), join(names, ","));
}

}  // namespace brood::host
