#include "shim/host/id_map.h"

#include <algorithm>

#include "base/files.h"
#include "base/probe.h"
#include "base/text.h"

namespace brood::host {

Result<IdMap> IdMap::of_this_process(const std::string& file) {
  // A kernel without user namespaces has no such file.
  if (!TRY(is_present("/proc/self/ns/user")) && TRY(is_present("/proc/self/ns"))) {
    return IdMap{{{{0, UINT32_MAX}, 0}}};
  }
  std::string text = TRY(read_file("/proc/self/" + file));
  IdMap map;
  for (std::string_view line : split(text, '\n')) {
    std::vector<uid_t> numbers;
    for (std::string_view word : split(line, ' ')) {
      if (std::optional<uid_t> number = to_number<uid_t>(word)) numbers.push_back(*number);
    }
    if (numbers.size() == 3) map.extents.push_back({{numbers[0], numbers[2]}, numbers[1]});
  }
  return map;
}

std::optional<uid_t> IdMap::outside(uid_t inside) const {
  for (const Extent& extent : extents) {
    if (extent.inside.holds(inside)) return extent.first_outside + (inside - extent.inside.first);
  }
  return std::nullopt;
}

bool IdMap::has_every_id() const {
  return extents.size() == 1 && extents[0].inside.count == UINT32_MAX;
}

std::vector<IdRange> free_ids(const IdMap& uids, const IdMap& gids, uid_t own) {
  std::vector<IdRange> free;
  auto add = [&free](uint64_t first, uint64_t end) {
    if (first < end) free.push_back({static_cast<uid_t>(first), static_cast<uid_t>(end - first)});
  };
  for (const IdMap::Extent& user : uids.extents) {
    for (const IdMap::Extent& group : gids.extents) {
      uint64_t first = std::max(user.inside.first, group.inside.first);
      uint64_t end = std::min(user.inside.end(), group.inside.end());
      add(first, std::min<uint64_t>(end, own));
      add(std::max(first, uint64_t{own} + 1), end);
    }
  }
  return free;
}

}  // namespace brood::host
