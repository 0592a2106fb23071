#include "policy/capabilities.h"

#include <sys/capability.h>

#include <vector>

#include "base/text.h"

namespace brood {

Result<int> parse_capability(std::string_view name) {
  std::string wanted = lower_case(name);
  if (!wanted.starts_with("cap_")) wanted.insert(0, "cap_");
  std::vector<std::string> known;
  for (int capability = 0; capability <= CAP_LAST_CAP; ++capability) {
    known.push_back(capability_name(capability));
    if (known.back() == wanted) return capability;
  }
  return fail("unknown capability '{}'{}", printable(name),
              did_you_mean(wanted, {known.begin(), known.end()}));
}

std::string capability_name(int capability) {
  char* name = cap_to_name(capability);
  std::string text = name != nullptr ? name : std::to_string(capability);
  cap_free(name);
  return text;
}

std::string to_string(Capabilities set) {
  std::vector<std::string> names;
  for (int capability = 0; capability < 64; ++capability) {
    if (set.has(capability)) names.push_back(capability_name(capability));
  }
  return names.empty() ? "none" : join(names, " ");
}

}  // namespace brood
