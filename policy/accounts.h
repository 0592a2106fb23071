// The host's users and groups, by name or number. These may ask NSS, and so may be slow.
#pragma once

#include <sys/types.h>

#include <string>

#include "base/result.h"

namespace brood {

struct User {
  uid_t uid = 0;
  gid_t gid = 0;     // the uid again, for a number that has no account
  std::string name;  // empty for such a number
};

Result<User> find_user(const std::string& name);
Result<gid_t> find_group(const std::string& name);

}  // namespace brood
