#include "base/text_file.h"

#include <iconv.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"

namespace brood {
namespace {

using namespace std::string_view_literals;

// The encoding that a byte-order mark declares, or that a first ASCII character betrays.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xFF\xFE\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32BE";
  if (bytes.size() < 2) return nullptr;
  if (bytes.starts_with("\xFF\xFE") || (bytes[0] != 0 && bytes[1] == 0)) return "UTF-16LE";
  if (bytes.starts_with("\xFE\xFF") || (bytes[0] == 0 && bytes[1] != 0)) return "UTF-16BE";
  return nullptr;
}

Result<std::string> to_utf8(std::string_view bytes, const char* encoding) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (converter == reinterpret_cast<iconv_t>(-1)) return fail_errno("convert from {}", encoding);
  std::string text(bytes.size() * 2, '\0');
  char* in = const_cast<char*>(bytes.data());
  char* out = text.data();
  size_t in_left = bytes.size();
  size_t out_left = text.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  if (in_left != 0) return fail("broken {} text; save the file as UTF-8", encoding);
  text.resize(text.size() - out_left);
  return text;
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes, std::string_view name) {
  std::string converted;
  if (const char* encoding = wide_encoding(bytes)) {
    converted = TRY(context(to_utf8(bytes, encoding), "{}", name));
    bytes = converted;
  }
  while (bytes.starts_with("\xEF\xBB\xBF")) bytes.remove_prefix(3);
  if (bytes.ends_with('\x1A')) bytes.remove_suffix(1);  // the end-of-file mark of DOS

  std::string text;
  for (size_t i = 0; i < bytes.size(); ++i) {
    if (bytes[i] == '\r' && bytes.substr(i + 1).starts_with('\n')) continue;
    text += bytes[i] == '\r' ? '\n' : bytes[i];
  }
  size_t good = std::min(utf8_prefix(text), text.find('\0'));
  if (good == text.size()) return text;
  return fail("{}:{}: byte 0x{:02x} is not text; save the file as UTF-8", name,
              1 + std::count(text.data(), text.data() + good, '\n'),
              static_cast<unsigned char>(text[good]));
}

Result<std::string> read_text_file(const std::string& path) {
  return decode_text(TRY(read_file(path, 16 << 20)), path);
}

size_t unicode_space_length(std::string_view text) {
  for (std::string_view space :
       {"\u00A0", "\u2002", "\u2003", "\u2007", "\u2009", "\u200B", "\u202F", "\u3000", "\uFEFF"}) {
    if (text.starts_with(space)) return space.size();
  }
  return 0;
}

}  // namespace brood
