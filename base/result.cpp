#include "base/result.h"

#include <cstring>

namespace brood {

std::string errno_text(int code) {
  const char* known = strerrordesc_np(code);
  if (known == nullptr) return fmt::format("error {}", code);
  std::string text = known;
  if (text[0] >= 'A' && text[0] <= 'Z') text[0] += 'a' - 'A';
  return text;
}

Failure detail::pass_on(Error& error) { return Failure(std::move(error)); }

}  // namespace brood
