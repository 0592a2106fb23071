// Splits an rc file into lines of words, by the rules of Android's init.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace brood {

struct Location {
  std::string file;
  int line = 0;
  std::string str() const { return fmt::format("{}:{}", file, line); }
};

struct RcLine {
  Location where;  // of its first word
  std::vector<std::string> words;
};

// `text` comes from decode_text. Lines without a word are left out.
Result<std::vector<RcLine>> split_rc(std::string_view text, const std::string& file);

// A line that split_rc reads back as `words`.
std::string quote_rc(std::span<const std::string> words);

}  // namespace brood
