// Messages for the operator, one line each on standard error. Control characters are escaped.
#pragma once

#include <fmt/core.h>

#include <string_view>
#include <utility>

namespace brood {

void log_line(std::string_view text);

// For the daemon, which must not wait on its log's reader.
void drop_lines_that_are_not_read();
// Waits up to a second for room, or not at all if there was none last time.
bool log_has_room();

template <class... Args>
void log(fmt::format_string<Args...> text, Args&&... args) {
  log_line(fmt::format(text, std::forward<Args>(args)...));
}

}  // namespace brood
