// Names that mean something on Android alone. A config that has one gets a warning for it, where
// any other unknown name is an error.
#pragma once

#include <string_view>

namespace brood::android_only {

bool is_option(std::string_view keyword);
bool is_command(std::string_view keyword);
// A user or a group.
bool is_account(std::string_view name);
bool is_path(std::string_view path);

}  // namespace brood::android_only
