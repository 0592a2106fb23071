#include "base/result.h"

#include <cstring>

namespace brood {

Error::Error() noexcept = default;
Error::Error(std::string text, int errno_value) noexcept
    : message(std::move(text)), code(errno_value) {}
Error::Error(const Error&) = default;
Error::Error(Error&&) noexcept = default;
Error& Error::operator=(const Error&) = default;
Error& Error::operator=(Error&&) noexcept = default;
Error::~Error() = default;

std::string errno_text(int code) {
  const char* known = strerrordesc_np(code);
  if (known == nullptr) return fmt::format("error {}", code);
  std::string text = known;
  if (text[0] >= 'A' && text[0] <= 'Z') text[0] += 'a' - 'A';
  return text;
}

Failure detail::vfail(fmt::string_view text, fmt::format_args args) {
  return Failure(Error(fmt::vformat(text, args)));
}

Failure detail::vfail_code(int code, fmt::string_view text, fmt::format_args args) {
  return Failure(Error(fmt::vformat(text, args) + ": " + errno_text(code), code));
}

void detail::vprefix(Error& error, fmt::string_view text, fmt::format_args args) {
  error.message.insert(0, fmt::vformat(text, args) + ": ");
}

Failure detail::pass_on(Error& error) { return Failure(std::move(error)); }

}  // namespace brood
