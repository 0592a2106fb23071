// JSON from outside. Files that use a Json value include <nlohmann/json.hpp> themselves: it is slow
// to compile, so headers make do with its forward declarations.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>
#include <string_view>

#include "base/result.h"

namespace brood {

using Json = nlohmann::json;

constexpr int kMaxJsonDepth = 32;

// Fails, with the line and column, on bad syntax, and on nesting beyond kMaxJsonDepth.
Result<Json> parse_json(std::string_view text);

// Reads a file as people save it (see decode_text), with Unicode spaces between its tokens too.
Result<Json> read_json_file(const std::string& path);

// Never throws: bytes that are not UTF-8 become U+FFFD. `indent` -1 gives one line.
std::string json_text(const Json& value, int indent = -1);

}  // namespace brood
