// Messages for the operator, one line each. Control characters are escaped.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "base/result.h"

namespace brood {

enum class Severity : uint8_t { kError, kWarning };

void log_line(std::string_view text, Severity severity = Severity::kError);

// Lines start with this name, by default "brood". It must last as long as the process.
void log_as(std::string_view program);

// The forms that container engines read from a runtime. Lines go to the file `path`, if there is
// one, in place of standard error. Errors go to both, since engines differ in which they read.
enum class LogFormat : uint8_t { kText, kJson };
Result<> log_to(const std::string& path, LogFormat format);

// For the daemon, which must not wait on its log's reader.
void drop_lines_that_are_not_read();
// Waits up to a second for room, or not at all if there was none last time.
bool log_has_room();

// The present time in the form of RFC 3339.
std::string timestamp();

template <class... Args>
void log(fmt::format_string<Args...> text, Args&&... args) {
  log_line(fmt::format(text, std::forward<Args>(args)...));
}

template <class... Args>
void log_warning(fmt::format_string<Args...> text, Args&&... args) {
  log_line(fmt::format(text, std::forward<Args>(args)...), Severity::kWarning);
}

}  // namespace brood
