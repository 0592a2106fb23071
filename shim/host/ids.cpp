#include "shim/host/ids.h"

#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <cstdlib>

namespace brood::host {
namespace {

// Neither Debian nor systemd assigns these, and they lie far above users and subordinate ids.
constexpr IdRange kWideGuests{1'910'000'000, 4 << 20};
constexpr IdRange kWide{1'899'999'999, kWideGuests.first + kWideGuests.count - 1'899'999'999};
// In the usual map of 65,536 ids: above a container's users, and below systemd's.
constexpr IdRange kNarrow{30'000, 30'000};

constexpr uid_t kFewest = 256;
constexpr uid_t kBlock = 16;

IdRange largest_within(std::span<const IdRange> ranges, IdRange bounds) {
  IdRange largest;
  for (IdRange range : ranges) {
    uid_t first = std::max(range.first, bounds.first);
    uint64_t end = std::min(range.end(), bounds.end());
    if (end > uint64_t{first} + largest.count) largest = {first, static_cast<uid_t>(end - first)};
  }
  return largest;
}

}  // namespace

std::vector<IdRange> free_ids(const IdMap& uids, const IdMap& gids, uid_t own) {
  std::vector<IdRange> free;
  auto add = [&free](uint64_t first, uint64_t end) {
    if (first < end) free.push_back({static_cast<uid_t>(first), static_cast<uid_t>(end - first)});
  };
  for (const IdMap::Extent& user : uids.extents) {
    for (const IdMap::Extent& group : gids.extents) {
      uint64_t first = std::max(user.inside, group.inside);
      uint64_t end =
          std::min(uint64_t{user.inside} + user.count, uint64_t{group.inside} + group.count);
      add(first, std::min<uint64_t>(end, own));
      add(std::max(first, uint64_t{own} + 1), end);
    }
  }
  return free;
}

std::optional<Ids> Ids::among(std::span<const IdRange> free, uid_t owner) {
  Ids ids;
  IdRange range = largest_within(free, kWide);
  if (range.count == kWide.count) {
    ids.guests_ = kWideGuests;
  } else {
    range = largest_within(free, kNarrow);
    if (range.count < kFewest) {  // the upper half, since users are numbered from below
      range = largest_within(free, {0, UINT32_MAX});
      range = {range.first + range.count / 2, range.count / 2};
    }
    if (range.count < kFewest) return std::nullopt;
    ids.guests_ = {static_cast<uid_t>(range.end() - range.count / 2), range.count / 2};
    ids.stock_ = std::make_shared<Stock>(Stock{.owner = owner});
  }
  ids.gateway = range.first;
  ids.zygote = range.first + 1;
  ids.tenants = {range.first + 2, ids.guests_.first - range.first - 2};
  return ids;
}

Ids Ids::only(uid_t uid) {
  Ids ids;
  ids.gateway = ids.zygote = uid;
  return ids;
}

Result<GuestUid> Ids::lend(pid_t spare) {
  if (guests_.count == 0) return std::make_shared<uid_t>(zygote);
  // No two live jobs on a host have one pid, so none share a uid.
  if (!stock_) return std::make_shared<uid_t>(guests_.first + spare);

  if (stock_->idle.empty()) TRY(claim_block());
  auto give_back = [stock = stock_](const uid_t* uid) {
    stock->idle.push_back(*uid);
    delete uid;
  };
  GuestUid lent(new uid_t(stock_->idle.front()), give_back);
  stock_->idle.pop_front();
  return lent;
}

// Other daemons draw on the same range. The name of an abstract socket is a lock that needs no
// folder, and that ends with its holder.
Result<> Ids::claim_block() {
  Fd claim = TRY(own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "make a socket"));
  uid_t blocks = guests_.count / kBlock;
  uid_t start = arc4random_uniform(blocks);
  for (uid_t tried = 0; tried < blocks; ++tried) {
    uid_t first = guests_.first + (start + tried) % blocks * kBlock;
    sockaddr_un address{.sun_family = AF_UNIX};
    std::string name = fmt::format("brood-uids-{}-{}", stock_->owner, first);
    socklen_t size =
        offsetof(sockaddr_un, sun_path) + 1 + name.copy(&address.sun_path[1], name.size());
    if (bind(claim.get(), reinterpret_cast<sockaddr*>(&address), size) != 0) continue;
    stock_->claims.push_back(std::move(claim));
    for (uid_t uid = first; uid < first + kBlock; ++uid) stock_->idle.push_back(uid);
    return {};
  }
  return fail("busy: all {} uids for jobs without a tenant are in use", guests_.count);
}

}  // namespace brood::host
