#include "shim/sandbox/id_map.h"

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::sandbox {
namespace {

const char* word_for(IdKind kind) { return kind == IdKind::kUser ? "uid" : "gid"; }

Result<> write_id_map(pid_t process, IdKind kind, const IdMap& map) {
  std::string text;
  for (auto [inside, outside, count] : map.extents) {
    text += fmt::format("{} {} {}\n", inside, outside, count);
  }
  std::string file = fmt::format("/proc/{}/{}_map", process, word_for(kind));
  Result<> written = write_file_at(AT_FDCWD, file, text);
  if (written || written.error().code != EPERM) return written;
  // Anyone may map their own group, at the price of never changing their other groups.
  if (kind == IdKind::kGroup && map.extents.size() == 1 && map.extents[0].count == 1 &&
      map.extents[0].outside == getegid()) {
    TRY(write_file_at(AT_FDCWD, fmt::format("/proc/{}/setgroups", process), "deny"));
    return write_file_at(AT_FDCWD, file, text);
  }
  return geteuid() == 0 ? written : map_subordinate_ids(process, kind, map);
}

}  // namespace

Result<IdMap> IdMap::of(const std::string& process, IdKind kind) {
  // A kernel without user namespaces has no such file.
  if (!TRY(is_present("/proc/self/ns/user")) && TRY(is_present("/proc/self/ns"))) {
    return IdMap{{{0, 0, UINT32_MAX}}};
  }
  std::string text = TRY(read_file(fmt::format("/proc/{}/{}_map", process, word_for(kind))));
  IdMap map;
  for (std::string_view line : split(text, '\n')) {
    std::vector<uid_t> numbers;
    for (std::string_view word : split(line, ' ')) {
      if (std::optional<uid_t> number = to_number<uid_t>(word)) numbers.push_back(*number);
    }
    if (numbers.size() == 3) map.extents.push_back({numbers[0], numbers[1], numbers[2]});
  }
  return map;
}

std::optional<uid_t> IdMap::outside(uid_t inside) const {
  for (const Extent& extent : extents) {
    uid_t offset = inside - extent.inside;
    if (inside >= extent.inside && offset < extent.count) return extent.outside + offset;
  }
  return std::nullopt;
}

std::optional<uid_t> outer_id(pid_t process, IdKind kind, uid_t id) {
  return IdMap::of(std::to_string(process), kind).value_or(IdMap()).outside(id);
}

Result<> map_subordinate_ids(pid_t process, IdKind kind, const IdMap& map) {
  std::string name = fmt::format("new{}map", word_for(kind));
  const char* search_path = getenv("PATH");
  Result<std::string> path = find_program(name, search_path ? search_path : "/usr/bin:/bin");
  if (!path) return fail("{} is not in PATH (install the package uidmap)", name);
  std::vector<std::string> command = {*path, std::to_string(process)};
  for (auto [inside, outside, count] : map.extents) {
    for (uid_t number : {inside, outside, count}) command.push_back(std::to_string(number));
  }
  Ended ended = TRY(run_and_read(command, STDERR_FILENO));
  if (ended.status == 0) return {};
  return fail(
      "{} {}: {} (it must be set-user-ID root, which no_new_privs and nosuid mounts prevent)",
      *path, describe_status(ended.status), printable(trim(ended.output)));
}

Result<> write_id_maps(pid_t process, const IdMaps& maps) {
  TRY(context(write_id_map(process, IdKind::kUser, maps.uids), "uidMappings"));
  return context(write_id_map(process, IdKind::kGroup, maps.gids), "gidMappings");
}

bool groups_are_fixed(const std::string& process) {
  return read_file(fmt::format("/proc/{}/setgroups", process)).value_or("") == "deny\n";
}

}  // namespace brood::sandbox
