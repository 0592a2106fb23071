// Finds the keys of a JSON profile that nothing reads. Other runtimes ignore them, so they are no
// error. But a profile whose rules stand under a misspelt key forbids nothing.
#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "policy/seccomp/profile.h"

namespace brood::seccomp {
namespace {

constexpr size_t kMostWarnings = 10;

// The keys of each kind of object, by the key that it stands under.
constexpr std::pair<std::string_view, std::string_view> kKeys[] = {
    {"",
     "defaultAction defaultErrno defaultErrnoRet architectures archMap flags syscalls listenerPath "
     "listenerMetadata"},
    {"archMap", "architecture subArchitectures"},
    {"syscalls", "names name action errno errnoRet args includes excludes"},
    {"args", "index op value valueTwo"},
    {"includes", "arches caps minKernel"},
    {"excludes", "arches caps minKernel"},
};

bool is_remark(const std::string& key) {
  return key == "comment" || key.find_first_of("_$#/") == 0;
}

// NOLINTNEXTLINE(misc-no-recursion): the parser bounds the depth
void find_unknown(const Json& value, std::string_view kind, const std::string& path,
                  std::vector<std::string>& warnings) {
  const auto* keys = std::ranges::find(kKeys, kind, [](auto entry) { return entry.first; });
  if (keys == std::end(kKeys)) return;
  for (size_t i = 0; value.is_array() && i < value.size(); ++i) {
    find_unknown(value[i], kind, fmt::format("{}[{}]", path, i), warnings);
  }
  if (!value.is_object()) return;
  std::vector<std::string_view> known = split(keys->second, ' ');
  for (const auto& [key, member] : value.items()) {
    std::string place = path.empty() ? key : fmt::format("{}.{}", path, key);
    if (std::ranges::count(known, key) > 0) {
      find_unknown(member, key, place, warnings);
    } else if (!is_remark(key) && warnings.size() < kMostWarnings) {
      warnings.push_back(
          fmt::format("unknown key '{}' is ignored{}", printable(place), did_you_mean(key, known)));
    }
  }
}

}  // namespace

std::vector<std::string> unknown_keys(const Json& profile) {
  std::vector<std::string> warnings;
  find_unknown(profile, "", "", warnings);
  return warnings;
}

}  // namespace brood::seccomp
