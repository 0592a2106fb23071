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

// JSON asks for no escape from DEL on, but a terminal obeys some of those characters.
std::string escape_controls(std::string json) {
  std::string safe;
  size_t copied = 0;
  for (size_t at = 0; at < json.size(); ++at) {
    if (static_cast<unsigned char>(json[at]) < 0x7F) continue;
    size_t length = control_length(std::string_view(json).substr(at));
    if (length == 0) continue;
    unsigned point = json[at] & (length == 1 ? 0x7F : 0x7F >> length);
    for (size_t i = 1; i < length; ++i) point = point << 6 | (json[at + i] & 0x3F);
    safe.append(json, copied, at - copied).append(fmt::format("\\u{:04x}", point));
    copied = at + length;
  }
  if (copied == 0) return json;
  return safe.append(json, copied);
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
  return escape_controls(value.dump(indent, ' ', false, Json::error_handler_t::replace));
}

}  // namespace brood
