#include "shim/daemon/plan/mount_options.h"

#include <libmount/libmount.h>
#include <sys/mount.h>

#include <cstdlib>
#include <memory>

namespace brood::plan {
namespace {

constexpr std::pair<unsigned long, uint64_t> kAttributes[] = {
    {MS_RDONLY, MOUNT_ATTR_RDONLY},
    {MS_NOSUID, MOUNT_ATTR_NOSUID},
    {MS_NODEV, MOUNT_ATTR_NODEV},
    {MS_NOEXEC, MOUNT_ATTR_NOEXEC},
};

}  // namespace

Result<MountOptions> parse_mount_options(const std::string& options) {
  unsigned long flags = 0;
  char* own = nullptr;
  if (mnt_optstr_get_flags(options.c_str(), &flags, mnt_get_builtin_optmap(MNT_LINUX_MAP)) != 0 ||
      mnt_split_optstr(options.c_str(), nullptr, nullptr, &own, 0, 0) != 0) {
    return fail("bad mount options '{}'", options);
  }
  std::unique_ptr<char, void (*)(void*)> owner(own, free);

  MountOptions parsed;
  for (auto [flag, attribute] : kAttributes) {
    if ((flags & flag) != 0) parsed.attributes |= attribute;
    flags &= ~flag;
  }
  if (flags != 0) return fail("mount options '{}' cannot all be applied", options);

  char* name = nullptr;
  char* value = nullptr;
  size_t name_size = 0;
  size_t value_size = 0;
  while (own && mnt_optstr_next_option(&own, &name, &name_size, &value, &value_size) == 0) {
    parsed.settings.emplace_back(name, value ? value + value_size : name + name_size);
  }
  return parsed;
}

}  // namespace brood::plan
