#include "policy/rc_reader.h"

#include <algorithm>
#include <cstring>

#include "base/text_file.h"

namespace brood {
namespace {

class Reader {
 public:
  Reader(std::string_view text, const std::string& file) : rest_(text), at_{file, 1} {}

  bool done() const { return rest_.empty(); }

  Result<RcLine> read_line() {
    RcLine line;
    while (!done() && !take("\n")) {
      if (take_blank() || take_continuation()) continue;
      if (rest_.starts_with('#')) {
        advance(std::min(rest_.find('\n'), rest_.size()));
        continue;
      }
      if (line.words.empty()) line.where = at_;
      line.words.push_back(TRY(read_word()));
    }
    return line;
  }

 private:
  Result<std::string> read_word() {
    for (std::string_view curly : {"\u201C", "\u201D", "\u2018", "\u201E"}) {
      if (rest_.starts_with(curly)) {
        return fail("{}: {} is a typographic quote; write \" instead", at_.str(), curly);
      }
    }
    std::string word;
    // An apostrophe inside a word is only a letter.
    if (take("'")) TRY(read_quoted("'", word));
    while (!done() && !rest_.starts_with('\n') && !take_blank()) {
      if (take("\"")) {
        TRY(read_quoted("\"", word));
      } else if (!take_continuation()) {
        word += take_character();
      }
    }
    return word;
  }

  Result<> read_quoted(std::string_view quote, std::string& word) {
    Location start = at_;
    while (!take(quote)) {
      if (done() || rest_.starts_with('\n')) {
        return fail("{}: the quote is never closed; add {} or end the line with \\", start.str(),
                    quote);
      }
      if (take_continuation()) continue;
      word += quote == "'" ? advance(1)[0] : take_character();
    }
    return {};
  }

  char take_character() {
    if (!take("\\")) return advance(1)[0];
    if (take("n")) return '\n';
    if (take("r")) return '\r';
    if (take("t")) return '\t';
    return advance(1)[0];
  }

  // A backslash that ends its line. Blanks after it cannot be seen, so they do not count.
  bool take_continuation() {
    if (!rest_.starts_with('\\')) return false;
    Reader ahead = *this;
    ahead.advance(1);
    while (ahead.take_blank()) {
    }
    if (!ahead.done() && !ahead.take("\n")) return false;
    while (ahead.take_blank()) {
    }
    *this = ahead;
    return true;
  }

  bool take_blank() {
    return take(" ") || take("\t") || take("\f") || !advance(unicode_space_length(rest_)).empty();
  }

  bool take(std::string_view text) {
    return rest_.starts_with(text) && !advance(text.size()).empty();
  }

  std::string_view advance(size_t count) {
    std::string_view taken = rest_.substr(0, count);
    at_.line += static_cast<int>(std::count(taken.begin(), taken.end(), '\n'));
    rest_.remove_prefix(count);
    return taken;
  }

  std::string_view rest_;
  Location at_;
};

}  // namespace

Result<std::vector<RcLine>> split_rc(std::string_view text, const std::string& file) {
  std::vector<RcLine> lines;
  for (Reader reader(text, file); !reader.done();) {
    RcLine line = TRY(reader.read_line());
    if (!line.words.empty()) lines.push_back(std::move(line));
  }
  return lines;
}

std::string quote_rc(std::span<const std::string> words) {
  auto is_plain = [](char c) { return c > ' ' && c < 127 && strchr("\"'#\\", c) == nullptr; };
  std::string line;
  for (const std::string& word : words) {
    if (!line.empty()) line += ' ';
    std::string_view quote = !word.empty() && std::ranges::all_of(word, is_plain) ? "" : "\"";
    line += quote;
    for (char c : word) {
      if (c == '"' || c == '\\' || c == '\n') line += '\\';
      line += c == '\n' ? 'n' : c;
    }
    line += quote;
  }
  return line;
}

}  // namespace brood
