#include "base/json.h"

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "base/text_file.h"

namespace brood {
namespace {

// Calls `visit` with the offset of each byte that is outside a string.
template <class Visit>
void for_each_bare_byte(std::string_view text, Visit visit) {
  bool in_string = false;
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '"') {
      in_string = !in_string;
    } else if (!in_string) {
      visit(i);
    } else if (text[i] == '\\') {
      ++i;
    }
  }
}

int nesting_of(std::string_view text) {
  int depth = 0;
  int deepest = 0;
  for_each_bare_byte(text, [&](size_t at) {
    if (text[at] == '[' || text[at] == '{') deepest = std::max(deepest, ++depth);
    if (text[at] == ']' || text[at] == '}') --depth;
  });
  return deepest;
}

}  // namespace

Result<Json> parse_json(std::string_view text) {
  if (nesting_of(text) > kMaxJsonDepth) {
    return fail("JSON nested deeper than the limit of {} levels", kMaxJsonDepth);
  }
  // The parser would take a NUL byte for the end of the text, and ignore what follows it.
  if (text.find('\0') != std::string_view::npos) return fail("bad JSON: it holds a NUL byte");
  try {
    return Json::parse(text);
  } catch (const Json::exception& error) {
    std::string_view what = error.what();  // "[json.exception.KIND] TEXT"
    return fail("bad JSON: {}", printable(what.substr(what.find("] ") + 2), 300));
  }
}

Result<Json> read_json_file(const std::string& path) {
  std::string text = TRY(read_text_file(path));
  for_each_bare_byte(text, [&](size_t at) {
    std::fill_n(&text[at], unicode_space_length(std::string_view(text).substr(at)), ' ');
  });
  return context(parse_json(text), "{}", path);
}

std::string json_text(const Json& value, int indent) {
  return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

}  // namespace brood
