// Small string helpers.
#pragma once

#include <charconv>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace brood {

// Every piece between separators, empty ones included.
std::vector<std::string_view> split(std::string_view text, char separator);
std::string_view trim(std::string_view text);
std::string lower_case(std::string_view text);

template <class Range>
std::string join(const Range& words, std::string_view separator) {
  std::string text;
  bool first = true;
  for (const auto& word : words) {
    if (!std::exchange(first, false)) text += separator;
    text += word;
  }
  return text;
}

// The number that is all of `text`, if it fits a T.
template <class T>
std::optional<T> to_number(std::string_view text, int base = 10) {
  T value{};
  auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  if (error != std::errc() || end != text.data() + text.size()) return std::nullopt;
  return value;
}

// " (did you mean 'memory'?)" if one of `known` is close to `word`, or else nothing.
std::string did_you_mean(std::string_view word, const std::vector<std::string_view>& known);

// How many bytes at the start of `text` are well-formed UTF-8.
size_t utf8_prefix(std::string_view text);
inline bool is_utf8(std::string_view text) { return utf8_prefix(text) == text.size(); }

// How many bytes of a control character `text` starts with, or 0. Those of Unicode that end a line
// or turn the direction of writing count too.
size_t control_length(std::string_view text);

// Text from a stranger, made safe for a terminal or a log line: control characters and stray bytes
// become \xNN, and anything past `limit` bytes becomes "...". A second pass changes nothing.
constexpr size_t kWhole = std::string_view::npos;
std::string printable(std::string_view text, size_t limit = 200);
// The same for all of a text that has lines: its newlines and tabs stay.
std::string printable_lines(std::string_view text);

// Pointers to `words`, ending in null, as execve wants them.
std::vector<char*> c_strings(const std::vector<std::string>& words);

}  // namespace brood
