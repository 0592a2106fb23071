#include "shim/host/user_namespace.h"

#include <sched.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"
#include "policy/accounts.h"
#include "shim/host/facilities.h"
#include "shim/host/ids.h"
#include "shim/host/trial.h"
#include "shim/sandbox/credentials.h"
#include "shim/sandbox/mounts.h"

namespace brood::host {
namespace {

// The uid inside of one who cannot keep theirs: it is 0, or the one that all strangers appear as.
constexpr uid_t kStandIn = 1000;

// A host may keep these files from its users, as it may give them no ids.
Result<std::string> read_grants(const char* file) {
  Result<std::string> text = read_file(file);
  if (!text && (text.error().code == ENOENT || text.error().code == EACCES)) return "";
  return text;
}

// The largest range that the text of /etc/subuid or /etc/subgid grants.
IdRange granted_in(const std::string& text, const std::string& user) {
  IdRange largest;
  for (std::string_view line : split(text, '\n')) {
    std::vector<std::string_view> fields = split(trim(line), ':');
    if (fields.size() != 3 || (fields[0] != user && to_number<uid_t>(fields[0]) != geteuid())) {
      continue;
    }
    std::optional<uid_t> first = to_number<uid_t>(fields[1]);
    std::optional<uid_t> count = to_number<uid_t>(fields[2]);
    if (first && count > largest.count) largest = {*first, *count};
  }
  return largest;
}

// The user's `own` id is `inside`, and the subordinate ids fill the numbers around it.
IdMap map_around(uid_t inside, uid_t own, IdRange granted) {
  uid_t below = std::min(inside, granted.count);
  IdMap map{{{0, granted.first, below},
             {inside, own, 1},
             {inside + 1, granted.first + below, granted.count - below}}};
  std::erase_if(map.extents, [](const IdMap::Extent& extent) { return extent.count == 0; });
  return map;
}

Result<sandbox::IdMaps> subordinate_maps(uid_t inside, const std::string& subuid,
                                         const std::string& subgid) {
  std::string user = find_user(std::to_string(geteuid())).value_or(User{}).name;
  if (user.empty()) user = std::to_string(geteuid());
  IdRange uids = granted_in(subuid, user);
  IdRange gids = granted_in(subgid, user);
  if (uids.count == 0 || gids.count == 0) {
    return fail(
        "user {0} has no subordinate ids (as root, pick a range that /etc/subuid leaves free, and "
        "run: usermod --add-subuids 100000-165535 --add-subgids 100000-165535 {0})",
        user);
  }
  return sandbox::IdMaps{map_around(inside, geteuid(), uids), map_around(inside, getegid(), gids)};
}

// Returns the outcome of mapping the subordinate ids, which only a process outside can do.
Result<Result<>> unshare_and_map(const sandbox::IdMaps& maps) {
  pid_t self = getpid();
  Pipe go = TRY(make_pipe());
  Trial mapper = TRY(Trial::start([&]() -> Result<> {
    go.write.reset();
    if (TRY(read_all(go.read.get())).empty()) return {};
    TRY(sandbox::map_subordinate_ids(self, sandbox::IdKind::kGroup, maps.gids));
    return sandbox::map_subordinate_ids(self, sandbox::IdKind::kUser, maps.uids);
  }));
  Result<int> made = check(unshare(CLONE_NEWUSER), "make a user namespace");
  if (made) (void)write_all(go.write.get(), "!");
  go.write.reset();
  Result<> mapped = mapper.finish();
  TRY(std::move(made));
  return Result<Result<>>(tl::in_place, std::move(mapped));
}

// Writes whichever of the two maps is still empty.
Result<> map_own_ids(uid_t inside, uid_t uid, gid_t gid) {
  if (TRY(read_file("/proc/self/gid_map")).empty()) {
    TRY(write_file_at(AT_FDCWD, "/proc/self/setgroups", "deny"));
    TRY(write_file_at(AT_FDCWD, "/proc/self/gid_map", fmt::format("{} {} 1", inside, gid)));
  }
  if (!TRY(read_file("/proc/self/uid_map")).empty()) return {};
  return write_file_at(AT_FDCWD, "/proc/self/uid_map", fmt::format("{} {} 1", inside, uid));
}

Result<UserNamespace> enter() {
  uid_t uid = geteuid();
  gid_t gid = getegid();
  uid_t inside = uid == 0 || uid == unmapped_uid() ? kStandIn : uid;

  std::string subuid = TRY(read_grants("/etc/subuid"));
  std::string subgid = TRY(read_grants("/etc/subgid"));
  Result<sandbox::IdMaps> maps = subordinate_maps(inside, subuid, subgid);
  if (!maps) TRY(check(unshare(CLONE_NEWUSER), "make a user namespace"));
  Result<> mapped = maps ? TRY(unshare_and_map(*maps)) : Failure(maps.error());
  if (!mapped) TRY(map_own_ids(inside, uid, gid));

  Capabilities held = TRY(sandbox::current_capabilities()).permitted;
  TRY(sandbox::set_capabilities(sandbox::CapabilitySets::all_of(held)));
  // A security module may grant the namespace, and then refuse every use of it.
  TRY(sandbox::unshare_mounts());
  return mapped ? UserNamespace{} : UserNamespace{mapped.error().message};
}

}  // namespace

Result<UserNamespace> enter_user_namespace() {
  // Read first: inside, the limit on namespaces is the new one's own.
  std::string advice = user_namespace_advice();
  Result<UserNamespace> entered = enter();
  if (!entered) return fail("{}: {}", entered.error().message, advice);
  return entered;
}

}  // namespace brood::host
