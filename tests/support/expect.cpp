#include "tests/support/expect.h"

#include <stdexcept>

namespace brood::test {

void fail_test(const char* file, int line, const std::string& message) {
  throw std::runtime_error(fmt::format("{}:{}: {}", file, line, message));
}

void expect_true(bool holds, std::string_view what, const char* file, int line) {
  if (!holds) fail_test(file, line, fmt::format("not true: {}", what));
}

void expect_contains(std::string_view text, std::string_view part, const char* file, int line) {
  if (text.find(part) == std::string_view::npos) {
    fail_test(file, line, fmt::format("wanted [{}] within [{}]", part, text));
  }
}

}  // namespace brood::test
