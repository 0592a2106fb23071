#include "base/probe.h"

#include <sys/vfs.h>
#include <unistd.h>

namespace brood {

Result<bool> is_present(const std::string& path) {
  return TRY(if_present(check(access(path.c_str(), F_OK), "look for {}", path))).has_value();
}

Result<bool> is_on_filesystem(int file, long magic) {
  struct statfs info {};
  TRY(check(fstatfs(file, &info), "statfs"));
  return info.f_type == magic;
}

Result<bool> is_on_filesystem(const std::string& path, long magic) {
  struct statfs info {};
  return TRY(if_present(check(statfs(path.c_str(), &info), "statfs {}", path))).has_value() &&
         info.f_type == magic;
}

}  // namespace brood
