// Errors and warnings, in the forms that engines read from runc.
#pragma once

#include <string>
#include <string_view>

#include "base/result.h"

namespace brood::oci {

// From now on, messages go to the file `path` if there is one, and as JSON if `json`.
Result<> open_log(const std::string& path, bool json);

void log_warning(std::string_view text);
// Goes to standard error as well as to the file, since engines differ in which they read.
void log_error(std::string_view text);

// The present time in the form of RFC 3339.
std::string timestamp();

}  // namespace brood::oci
