// Properties: named strings that an rc file can test and expand.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "base/result.h"

namespace brood {

// A property that is empty is not set.
using Properties = std::map<std::string, std::string, std::less<>>;

// Followed by the name of a service or zygote, it names the property that holds its state.
constexpr std::string_view kStatePrefix = "init.svc.";

std::string_view property(const Properties& properties, std::string_view name);

Result<> check_property_name(std::string_view name);
// Refuses a state, which is Brood's to set, and a second value for a name that starts with "ro.".
Result<> check_assignment(const Properties& properties, std::string_view name,
                          std::string_view value);

// Replaces each ${NAME} and ${NAME:-DEFAULT}. "$${" gives "${", and any other '$' is only a letter.
Result<std::string> expand(std::string_view text, const Properties& properties);
// Passes if expand() would, given values.
Result<> check_expansions(std::string_view text);

}  // namespace brood
