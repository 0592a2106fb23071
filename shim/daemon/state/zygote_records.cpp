#include "shim/daemon/state/zygote_records.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>

#include "base/text.h"
#include "policy/added_preloads.h"

namespace brood::state {
namespace {

constexpr const char* kZygotes = "zygotes";
// Without it, a zygote's name could look like the draft of another's file.
constexpr std::string_view kSuffix = ".zygote";

std::string file_of(const std::string& name) { return name + std::string(kSuffix); }

std::string escape(std::string_view entry) {
  std::string word;
  for (char c : entry) {
    bool is_plain = c > ' ' && c <= '~' && c != '%';
    word += is_plain ? std::string(1, c) : fmt::format("%{:02X}", static_cast<unsigned char>(c));
  }
  return word;
}

Result<std::string> unescape(std::string_view word) {
  std::string entry;
  for (size_t i = 0; i < word.size(); ++i) {
    std::optional<uint8_t> byte = word[i];
    if (word[i] == '%') {
      byte = to_number<uint8_t>(word.substr(i + 1, 2), 16);
      i += 2;
    }
    if (byte) entry += static_cast<char>(*byte);
  }
  if (escape(entry) != word)
    return fail("'{}' is not escaped as it should be", printable(word, 60));
  return entry;
}

// Takes the line "KEY WORD\n" off the front of `text`, if it is there.
std::optional<std::string_view> take_word(std::string_view& text, std::string_view key_and_space) {
  size_t end = text.find('\n');
  if (end == std::string_view::npos || !text.starts_with(key_and_space)) return {};
  std::string_view word = text.substr(key_and_space.size(), end - key_and_space.size());
  text.remove_prefix(end + 1);
  return word;
}

Result<> check_record(const ZygoteRecord& record) {
  TRY(check_name(record.name));
  TRY(context(check_name(record.parent), "parent"));
  return context(check_added_preloads(record.preload), "preload");
}

}  // namespace

std::string zygote_record_text(const ZygoteRecord& record) {
  std::string text = fmt::format("parent {}\n", record.parent);
  for (const std::string& entry : record.preload) text += "preload " + escape(entry) + "\n";
  return text + "end\n";
}

Result<ZygoteRecord> parse_zygote_record(const std::string& name, std::string_view text) {
  ZygoteRecord record{.name = name};
  std::optional<std::string_view> parent = take_word(text, "parent ");
  if (!parent) return fail("expected 'parent NAME', not '{}'", printable(text, 60));
  record.parent = *parent;
  while (std::optional<std::string_view> word = take_word(text, "preload ")) {
    record.preload.push_back(TRY(unescape(*word)));
  }
  // Without the last line, a file that was cut short would give a zygote that lacks some code.
  if (text != "end\n") return fail("expected 'end', not '{}'", printable(text, 60));
  TRY(check_record(record));
  return record;
}

Result<std::vector<ZygoteRecord>> read_zygote_records(const Folder& tenant) {
  std::vector<ZygoteRecord> records;
  if (!TRY(tenant.has(kZygotes))) return records;
  Folder zygotes = TRY(tenant.open(kZygotes));
  for (const std::string& file : TRY(zygotes.list())) {
    if (!file.ends_with(kSuffix)) continue;
    std::string name = file.substr(0, file.size() - kSuffix.size());
    if (!check_name(name)) continue;
    Result<ZygoteRecord> record = zygotes.read(file).and_then([&](const std::string& text) {
      return context(parse_zygote_record(name, text), "{} is damaged", zygotes.path(file));
    });
    records.push_back(record ? *std::move(record)
                             : ZygoteRecord{.name = name, .damage = record.error().message});
  }
  std::ranges::sort(records, {}, &ZygoteRecord::name);
  return records;
}

Result<> write_zygote_record(const Folder& tenant, const ZygoteRecord& record) {
  TRY(check_record(record));
  return TRY(tenant.make(kZygotes)).write(file_of(record.name), zygote_record_text(record));
}

Result<bool> erase_zygote_record(const Folder& tenant, const std::string& name) {
  TRY(check_name(name));
  if (!TRY(tenant.has(kZygotes))) return false;
  Folder zygotes = TRY(tenant.open(kZygotes));
  if (!TRY(zygotes.has(file_of(name)))) return false;
  TRY(check(unlinkat(zygotes.fd(), file_of(name).c_str(), 0), "erase {}",
            zygotes.path(file_of(name))));
  TRY(zygotes.sync());
  return true;
}

Result<> erase_zygote_drafts(const Folder& tenant) {
  if (!TRY(tenant.has(kZygotes))) return {};
  Folder zygotes = TRY(tenant.open(kZygotes));
  for (const std::string& file : TRY(zygotes.list())) {
    size_t suffix = file.rfind(kSuffix);
    if (suffix != std::string::npos && is_draft_of(file_of(file.substr(0, suffix)), file)) {
      unlinkat(zygotes.fd(), file.c_str(), 0);
    }
  }
  return {};
}

}  // namespace brood::state
