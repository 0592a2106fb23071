// Messages for the operator, one line each on standard error.
#pragma once

#include <fmt/core.h>

#include <string_view>
#include <utility>

namespace brood {

void log_line(std::string_view text);

template <class... Args>
void log(fmt::format_string<Args...> text, Args&&... args) {
  log_line(fmt::format(text, std::forward<Args>(args)...));
}

}  // namespace brood
