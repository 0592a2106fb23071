#include "shim/oci/devices.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {
namespace {

using cgroups::DeviceRule;

struct Standard {
  const char* path;
  unsigned major, minor;
};
constexpr Standard kStandard[] = {{"/dev/null", 1, 3},    {"/dev/zero", 1, 5},
                                  {"/dev/full", 1, 7},    {"/dev/random", 1, 8},
                                  {"/dev/urandom", 1, 9}, {"/dev/tty", 5, 0}};

constexpr std::pair<const char*, const char*> kSymlinks[] = {{"fd", "/proc/self/fd"},
                                                             {"stdin", "/proc/self/fd/0"},
                                                             {"stdout", "/proc/self/fd/1"},
                                                             {"stderr", "/proc/self/fd/2"},
                                                             {"ptmx", "pts/ptmx"}};

bool is_device(int folder, const std::string& name, int flags, const Device& device) {
  struct stat info {};
  return fstatat(folder, name.c_str(), &info, flags) == 0 &&
         (info.st_mode & S_IFMT) == (device.mode & S_IFMT) && info.st_rdev == device.number;
}

// Read-only, so that the container can use the host's node but not change its mode or owner.
Result<> bind_from_host(int root, const Device& device) {
  std::string source = device.path;
  if (!is_device(AT_FDCWD, source, 0, device)) {
    source = fmt::format("/dev/{}/{}:{}", S_ISBLK(device.mode) ? "block" : "char",
                         major(device.number), minor(device.number));
  }
  if (!is_device(AT_FDCWD, source, 0, device)) {
    return fail("it cannot be made here, and the host has no such node to bind");
  }
  Fd node = TRY(sandbox::clone_tree(AT_FDCWD, source, MOUNT_ATTR_RDONLY));
  return sandbox::attach(node.get(), root, device.path);
}

Result<> make_device(int root, int folder, const Device& device, bool may_cover) {
  std::string name = name_of(device.path);
  if (mknodat(folder, name.c_str(), device.mode, device.number) == 0) {
    if (device.uid == 0 && device.gid == 0) return {};
    TRY(check(fchownat(folder, name.c_str(), device.uid, device.gid, AT_SYMLINK_NOFOLLOW),
              "chown"));
    return {};
  }
  if (errno == EPERM) return bind_from_host(root, device);  // as in any user namespace
  if (errno != EEXIST) return fail_errno("mknod");
  if (is_device(folder, name, AT_SYMLINK_NOFOLLOW, device)) return {};
  return may_cover ? bind_from_host(root, device) : fail("another file is there already");
}

}  // namespace

std::vector<DeviceRule> device_rules(const Config& config) {
  std::vector<DeviceRule> rules = config.resources.devices;
  if (rules.empty()) {
    for (const Device& device : config.devices) {
      if (S_ISFIFO(device.mode)) continue;
      rules.push_back(
          {true, S_ISBLK(device.mode) ? 'b' : 'c', major(device.number), minor(device.number)});
    }
  }
  // Making a node gives no access to it.
  rules.push_back({.allow = true, .access = DeviceRule::kMknod});
  for (const Standard& device : kStandard) rules.push_back({true, 'c', device.major, device.minor});
  rules.push_back({true, 'c', 5, 2});  // /dev/ptmx
  rules.push_back({true, 'c', 136});   // /dev/pts/*
  return rules;
}

Result<> populate_dev(int root, const Config& config) {
  for (const Device& device : config.devices) {
    Fd folder = TRY(sandbox::make_in_root(root, parent_of(device.path), sandbox::Node::kFolder));
    TRY(context(make_device(root, folder.get(), device, false), "linux.devices: {}", device.path));
  }
  // What is bound from the host is the host's to fill.
  if (std::ranges::any_of(config.mounts, [](const Mount& mount) {
        return mount.is_bind() && !mount.remount && mount.destination == "/dev";
      })) {
    return {};
  }
  Fd dev = TRY(sandbox::make_in_root(root, "/dev", sandbox::Node::kFolder));
  for (const Standard& standard : kStandard) {
    if (std::ranges::count(config.devices, standard.path, &Device::path) > 0) continue;
    Device device{standard.path, S_IFCHR | 0666, makedev(standard.major, standard.minor)};
    TRY(context(make_device(root, dev.get(), device, true), "{}", device.path));
  }
  for (const auto& [name, target] : kSymlinks) {
    if (symlinkat(target, dev.get(), name) < 0 && errno != EEXIST) {
      return fail_errno("make /dev/{}", name);
    }
  }
  return {};
}

}  // namespace brood::oci
