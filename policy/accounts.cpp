#include "policy/accounts.h"

#include <grp.h>
#include <pwd.h>

#include <vector>

#include "base/text.h"

namespace brood {
namespace {

constexpr size_t kEntryBytes = 1 << 18;

std::optional<id_t> to_id(const std::string& text) {
  std::optional<id_t> id = to_number<id_t>(text);
  // To setresuid, -1 means "leave it as it is".
  return id == static_cast<id_t>(-1) ? std::nullopt : id;
}

}  // namespace

Result<User> find_user(const std::string& name) {
  std::vector<char> buffer(kEntryBytes);
  passwd entry{};
  passwd* found = nullptr;
  std::optional<id_t> number = to_id(name);
  int code = number ? getpwuid_r(*number, &entry, buffer.data(), buffer.size(), &found)
                    : getpwnam_r(name.c_str(), &entry, buffer.data(), buffer.size(), &found);
  if (found != nullptr) return User{entry.pw_uid, entry.pw_gid, entry.pw_name};
  if (number) return User{*number, *number};
  if (code != 0) return fail_code(code, "look up user '{}'", printable(name));
  return fail("this host has no user '{}'", printable(name));
}

Result<gid_t> find_group(const std::string& name) {
  if (std::optional<id_t> number = to_id(name)) return *number;
  std::vector<char> buffer(kEntryBytes);
  group entry{};
  group* found = nullptr;
  int code = getgrnam_r(name.c_str(), &entry, buffer.data(), buffer.size(), &found);
  if (found != nullptr) return entry.gr_gid;
  if (code != 0) return fail_code(code, "look up group '{}'", printable(name));
  return fail("this host has no group '{}'", printable(name));
}

}  // namespace brood
