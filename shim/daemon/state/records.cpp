#include "shim/daemon/state/records.h"

#include <algorithm>
#include <map>

#include "base/text.h"

namespace brood::state {
namespace {

constexpr uint64_t kVersion = 1;
constexpr uint64_t kNoUid = static_cast<uid_t>(-1);

using Numbers = std::vector<uint64_t>;

// Takes the line "KEY NUMBER...\n" off the front of `text`, if it is there with `count` numbers.
std::optional<Numbers> take_line(std::string_view& text, std::string_view key, size_t count) {
  size_t end = text.find('\n');
  std::vector<std::string_view> words = split(text.substr(0, end), ' ');
  if (end == std::string_view::npos || words.size() != count + 1 || words[0] != key) return {};
  Numbers numbers;
  for (size_t i = 1; i <= count; ++i) {
    std::optional<uint64_t> number = to_number<uint64_t>(words[i]);
    if (!number) return {};
    numbers.push_back(*number);
  }
  text.remove_prefix(end + 1);
  return numbers;
}

Failure damaged(const Folder& folder, const char* name, std::string_view text) {
  return fail("{} is damaged (it holds '{}'): restore it from a backup", folder.path(name),
              printable(text, 60));
}

// From the first uid of each run to its last.
using SpentUids = std::map<uint64_t, uint64_t>;

Result<SpentUids> read_spent(const Folder& tenants) {
  std::string text = TRY(tenants.read(kUidsFile));
  std::string_view rest = text;
  SpentUids spent;
  while (std::optional<Numbers> run = take_line(rest, "spent", 2)) {
    uint64_t first = (*run)[0];
    uint64_t last = (*run)[1];
    bool ascends = spent.empty() || first > spent.rbegin()->second;
    if (!ascends || first > last || last >= kNoUid) return damaged(tenants, kUidsFile, text);
    spent[first] = last;
  }
  // Without the last line, a file that was cut short would free uids.
  if (rest != "end\n") return damaged(tenants, kUidsFile, text);
  return spent;
}

Result<> write_spent(const Folder& tenants, const SpentUids& spent) {
  std::string text;
  for (auto [first, last] : spent) text += fmt::format("spent {} {}\n", first, last);
  return tenants.write(kUidsFile, text + "end\n");
}

}  // namespace

Result<> check_format(const Folder& state) {
  std::string text = TRY(state.read(kFormatFile));
  std::string_view rest = text;
  std::optional<Numbers> version = take_line(rest, "brood-state", 1);
  if (version && version->front() > kVersion) {
    return fail("it has format version {}, and this release knows only {}: use a newer Brood",
                version->front(), kVersion);
  }
  if (!version || version->front() == 0 || !rest.empty()) return damaged(state, kFormatFile, text);
  return {};
}

Result<> write_format(const Folder& state) {
  return state.write(kFormatFile, fmt::format("brood-state {}\n", kVersion));
}

Result<> start_uids(const Folder& tenants) {
  if (TRY(tenants.has(kUidsFile))) return {};
  return write_spent(tenants, {});
}

Result<uid_t> spend_uid(const Folder& tenants, UidRange range) {
  SpentUids spent = TRY(read_spent(tenants));
  uint64_t uid = range.first;
  std::optional<uint64_t> run;
  for (auto [first, last] : spent) {
    if (first > uid || last + 1 < uid) continue;
    uid = last + 1;
    run = first;
  }
  if (uid >= std::min(uint64_t{range.first} + range.count, kNoUid)) {
    return fail("all {} uids from {} are spent, and none is given twice: widen the range",
                range.count, range.first);
  }
  spent[run.value_or(uid)] = uid;
  TRY(write_spent(tenants, spent));
  return static_cast<uid_t>(uid);
}

Result<Record> read_record(const Folder& tenant) {
  std::string text = TRY(tenant.read(kRecordFile));
  std::string_view rest = text;
  std::optional<Numbers> uid = take_line(rest, "uid", 1);
  std::optional<Numbers> quota = take_line(rest, "quota", 2);
  if (!uid || uid->front() >= kNoUid || !rest.empty()) return damaged(tenant, kRecordFile, text);
  Record record{.uid = static_cast<uid_t>(uid->front())};
  if (quota) record.quota = Quota{Bytes{(*quota)[0]}, (*quota)[1]};
  return record;
}

Result<> write_record(const Folder& tenant, const Record& record) {
  std::string text = fmt::format("uid {}\n", record.uid);
  if (record.quota) {
    text += fmt::format("quota {} {}\n", record.quota->bytes.count, record.quota->inodes);
  }
  return tenant.write(kRecordFile, text);
}

}  // namespace brood::state
