// Assertions that print what they saw. Each ends the test when it fails.
#pragma once

#include <criterion/criterion.h>
#include <fmt/core.h>

#include <string>
#include <string_view>

#include "base/result.h"

namespace brood::test {

// Throws, so that destructors clean up before Criterion reports the failure.
[[noreturn]] void fail_test(const char* file, int line, const std::string& message);

template <class Seen, class Wanted>
void expect_equal(const Seen& seen, const Wanted& wanted, const char* file = __builtin_FILE(),
                  int line = __builtin_LINE()) {
  if (!(seen == wanted)) fail_test(file, line, fmt::format("wanted [{}], got [{}]", wanted, seen));
}

void expect_true(bool holds, std::string_view what, const char* file = __builtin_FILE(),
                 int line = __builtin_LINE());
void expect_contains(std::string_view text, std::string_view part,
                     const char* file = __builtin_FILE(), int line = __builtin_LINE());

// The value of a result that must have succeeded.
template <class T>
T must(Result<T> result, const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  if (!result) fail_test(file, line, result.error().message);
  return detail::unwrap(std::move(result));
}

template <class T>
void expect_error(const Result<T>& result, std::string_view naming,
                  const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  if (result) fail_test(file, line, fmt::format("wanted an error naming [{}]", naming));
  expect_contains(result.error().message, naming, file, line);
}

}  // namespace brood::test
