#include "policy/added_preloads.h"

#include "base/text.h"

namespace brood {
namespace {

Result<> check_entry(const std::string& entry) {
  if (entry.empty()) return fail("it is empty");
  if (entry.size() > kMostAddedPreloadBytes) {
    return fail("it is longer than the limit of {} bytes", kMostAddedPreloadBytes);
  }
  if (entry.find('\0') != std::string::npos) return fail("it holds a NUL byte");
  bool is_path =
      entry.find('/') != std::string::npos || entry.starts_with('.') || entry.ends_with(".py");
  if (!is_path || entry.starts_with('/')) return {};
  return fail(
      "'{}' is a relative path: give the absolute path that the tenant's jobs see, such as "
      "/storage/app.py",
      printable(entry, 80));
}

}  // namespace

Result<> check_added_preloads(const std::vector<std::string>& entries) {
  if (entries.size() > kMostAddedPreloads) {
    return fail("more than the limit of {} entries", kMostAddedPreloads);
  }
  for (size_t i = 0; i < entries.size(); ++i) TRY(context(check_entry(entries[i]), "item {}", i));
  return {};
}

}  // namespace brood
