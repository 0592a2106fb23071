// Result<T>: a value, or an error that says what was being done, to what, and why it failed.
#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <string>
#include <string_view>
#include <tl/expected.hpp>
#include <utility>

namespace brood {

// Moves the code that handles errors out of line. A fork pays for every page of code that it runs.
#define BROOD_COLD [[gnu::cold, gnu::noinline]]

// Its special members are out of line, or every TRY would hold a copy of std::string's.
struct Error {
  Error() noexcept;
  explicit Error(std::string text, int errno_value = 0) noexcept;
  Error(const Error&);
  Error(Error&&) noexcept;
  Error& operator=(const Error&);
  Error& operator=(Error&&) noexcept;
  ~Error();

  std::string message;
  int code = 0;  // the errno behind it, if any
};

template <class T = void>
using Result = tl::expected<T, Error>;
using Failure = tl::unexpected<Error>;

// The text of an errno, in lower case: "no such file or directory".
std::string errno_text(int code);

namespace detail {
BROOD_COLD Failure vfail(fmt::string_view text, fmt::format_args args);
BROOD_COLD Failure vfail_code(int code, fmt::string_view text, fmt::format_args args);
BROOD_COLD void vprefix(Error& error, fmt::string_view text, fmt::format_args args);
BROOD_COLD Failure pass_on(Error& error);

template <class... Args>
BROOD_COLD void prefix(Error& error, fmt::string_view text, const Args&... args) {
  vprefix(error, text, fmt::make_format_args(args...));
}

template <class T>
T unwrap(Result<T>&& result) {
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}
}  // namespace detail

template <class... Args>
BROOD_COLD Failure fail(fmt::format_string<Args...> text, Args&&... args) {
  return detail::vfail(text, fmt::make_format_args(args...));
}

// "TEXT: ERRNO TEXT", for a code that a call returned.
template <class... Args>
BROOD_COLD Failure fail_code(int code, fmt::format_string<Args...> text, Args&&... args) {
  return detail::vfail_code(code, text, fmt::make_format_args(args...));
}

// "TEXT: ERRNO TEXT", for the current errno.
template <class... Args>
BROOD_COLD Failure fail_errno(fmt::format_string<Args...> text, Args&&... args) {
  return detail::vfail_code(errno, text, fmt::make_format_args(args...));
}

// Turns a system call's return value into a Result.
template <class T, class... Args>
[[nodiscard]] Result<T> check(T returned, fmt::format_string<Args...> text, Args&&... args) {
  if (returned < 0) return fail_errno(text, std::forward<Args>(args)...);
  return returned;
}

// Puts "TEXT: " before the message of a failed result.
template <class T, class... Args>
[[nodiscard]] Result<T> context(Result<T> result, fmt::format_string<Args...> text,
                                Args&&... args) {
  if (!result) detail::prefix(result.error(), text, args...);
  return result;
}

}  // namespace brood

// Yields the value of a Result, or returns its error from the enclosing function.
// GCC leaks finished members when this returns from inside a braced initializer: use it before one.
#define TRY(...) BROOD_TRY(BROOD_JOIN(tried_, __COUNTER__), __VA_ARGS__)
#define BROOD_TRY(name, ...)                                    \
  ({                                                            \
    auto name = (__VA_ARGS__);                                  \
    if (!name) return ::brood::detail::pass_on((name).error()); \
    ::brood::detail::unwrap(std::move(name));                   \
  })
#define BROOD_JOIN(a, b) BROOD_JOIN_EXPANDED(a, b)
#define BROOD_JOIN_EXPANDED(a, b) a##b
