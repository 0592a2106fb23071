// The one place that reads files which people write: configs, profiles and bundles.
#pragma once

#include <string>
#include <string_view>

#include "base/result.h"

namespace brood {

// Returns UTF-8 with LF line ends, from UTF-8 or UTF-16, with or without a byte-order mark, and
// with LF, CRLF or CR. A legacy code page is ambiguous, so it is an error: "NAME:LINE: ...".
Result<std::string> decode_text(std::string_view bytes, std::string_view name);
Result<std::string> read_text_file(const std::string& path);

// The length of the Unicode space that `text` starts with, such as a non-breaking one, or 0.
size_t unicode_space_length(std::string_view text);

}  // namespace brood
