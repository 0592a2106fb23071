#include "policy/properties.h"

#include <algorithm>
#include <vector>

#include "base/text.h"

namespace brood {
namespace {

constexpr size_t kMostNameBytes = 256;
constexpr size_t kMostValueBytes = 4096;

Failure not_set(std::string_view name, const Properties& properties) {
  std::vector<std::string_view> names;
  for (const auto& [known, value] : properties) names.push_back(known);
  return fail(
      "the property '{0}' is not set{1}: set it, write ${{{0}:-DEFAULT}}, or write $${{{0}}} if it "
      "is for a shell",
      name, did_you_mean(name, names));
}

// With null `properties`, every one counts as set.
Result<std::string> substitute(std::string_view text, const Properties* properties) {
  std::string result;
  for (size_t start = 0; (start = text.find("${")) != std::string_view::npos;) {
    result += text.substr(0, start);
    bool escaped = start > 0 && text[start - 1] == '$';
    text.remove_prefix(start + 2);
    if (escaped) {
      result += '{';
      continue;
    }
    size_t end = text.find('}');
    if (end == std::string_view::npos) return fail("${{ is never closed; add }}");
    std::string_view inside = text.substr(0, end);
    text.remove_prefix(end + 1);
    size_t dash = inside.find(":-");
    std::string_view name = inside.substr(0, dash);
    if (Result<> named = check_property_name(name); !named) {
      return fail("{}; write $${{ if it is for a shell", named.error().message);
    }
    if (properties == nullptr) continue;
    std::string_view value = property(*properties, name);
    if (value.empty() && dash == std::string_view::npos) return not_set(name, *properties);
    result += value.empty() ? inside.substr(dash + 2) : value;
  }
  return result.append(text);
}

}  // namespace

std::string_view property(const Properties& properties, std::string_view name) {
  auto found = properties.find(name);
  return found == properties.end() ? std::string_view() : found->second;
}

Result<> check_property_name(std::string_view name) {
  auto allowed = [](unsigned char c) {
    return (c < 128 && isalnum(c) != 0) ||
           std::string_view("._-@:").find(static_cast<char>(c)) != std::string::npos;
  };
  if (!name.empty() && name.size() <= kMostNameBytes && std::ranges::all_of(name, allowed)) {
    return {};
  }
  return fail("'{}' is not a property's name, which is made of letters, digits and . _ - @ :",
              printable(name));
}

Result<> check_assignment(const Properties& properties, std::string_view name,
                          std::string_view value) {
  TRY(check_property_name(name));
  if (name.starts_with(kStatePrefix)) return fail("{} is a state: use start or stop", name);
  if (value.size() > kMostValueBytes || !is_utf8(value) || value.find('\0') != value.npos) {
    return fail("{}: a value is text of at most {} bytes", name, kMostValueBytes);
  }
  std::string_view present = property(properties, name);
  if (name.starts_with("ro.") && !present.empty() && present != value) {
    return fail("{} is read-only, and is '{}' already", name, printable(present));
  }
  return {};
}

Result<std::string> expand(std::string_view text, const Properties& properties) {
  return substitute(text, &properties);
}

Result<> check_expansions(std::string_view text) {
  TRY(substitute(text, nullptr));
  return {};
}

}  // namespace brood
