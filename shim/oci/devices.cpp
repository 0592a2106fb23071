#include "shim/oci/devices.h"

#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "shim/oci/errands.h"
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

constexpr uint64_t kOnlyADevice = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NOEXEC;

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
  Fd node = TRY(sandbox::clone_tree(AT_FDCWD, source, MOUNT_ATTR_RDONLY | kOnlyADevice));
  return sandbox::attach(node.get(), root, device.path);
}

// Older kernels copy only from a mount that is attached, so it spends a moment over the host's
// /dev.
Result<> bind_from_holder(int root, const Device& device, int holder) {
  TRY(check(move_mount(holder, "", AT_FDCWD, "/dev", MOVE_MOUNT_F_EMPTY_PATH), "mount the node"));
  Fd node = TRY(sandbox::clone_tree(holder, kDeviceName, kOnlyADevice));
  TRY(check(umount2("/dev", MNT_DETACH), "mount the node"));
  return sandbox::attach(node.get(), root, device.path);
}

enum class Made : uint8_t { kYes, kNotPermitted, kOtherFileIsThere };

Result<Made> make_node(int folder, const Device& device, const Config& config) {
  std::string name = name_of(device.path);
  if (mknodat(folder, name.c_str(), device.mode, device.number) == 0) {
    if (device.uid == 0 && device.gid == 0) return Made::kYes;
    TRY(check(fchownat(folder, name.c_str(), device.uid, device.gid, AT_SYMLINK_NOFOLLOW),
              "chown"));
    return Made::kYes;
  }
  if (errno == EPERM) return Made::kNotPermitted;  // as in any user namespace
  if (errno != EEXIST) return fail_errno("mknod");
  // A mount takes the node's place, unless only a symlink of the image's led it there.
  bool stays = is_device(folder, name, AT_SYMLINK_NOFOLLOW, device) ||
               std::ranges::count(config.mounts, device.path, &Mount::destination) > 0;
  return stays ? Made::kYes : Made::kOtherFileIsThere;
}

Result<> make_listed_device(int root, const Config& config, size_t index,
                            const RuntimeChannel& runtime) {
  const Device& device = config.devices[index];
  Fd folder = TRY(sandbox::make_in_root(root, parent_of(device.path), sandbox::Node::kFolder));
  Made made = TRY(make_node(folder.get(), device, config));
  if (made == Made::kOtherFileIsThere) return fail("another file is there already");
  // A bind of /dev/ptmx would not find its terminals. The usual symlink does.
  if (made == Made::kYes || device.path == "/dev/ptmx") return {};
  Result<Fd> holder = ask(runtime, Errand::kMakeDevice, index);
  return holder ? bind_from_holder(root, device, holder->get()) : bind_from_host(root, device);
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

Result<> populate_dev(int root, const Config& config, const RuntimeChannel& runtime) {
  for (size_t index = 0; index < config.devices.size(); ++index) {
    TRY(context(make_listed_device(root, config, index, runtime), "linux.devices: {}",
                config.devices[index].path));
  }
  // What is bound from the host is the host's to fill.
  if (std::ranges::any_of(config.mounts, [](const Mount& mount) {
        return mount.has_source() && mount.destination == "/dev";
      })) {
    return {};
  }
  Fd dev = TRY(sandbox::make_in_root(root, "/dev", sandbox::Node::kFolder));
  for (const Standard& standard : kStandard) {
    if (std::ranges::count(config.devices, standard.path, &Device::path) > 0) continue;
    Device device{standard.path, S_IFCHR | 0666, makedev(standard.major, standard.minor)};
    if (TRY(context(make_node(dev.get(), device, config), "{}", device.path)) == Made::kYes)
      continue;
    TRY(context(bind_from_host(root, device), "{}", device.path));
  }
  for (const auto& [name, target] : kSymlinks) {
    if (symlinkat(target, dev.get(), name) < 0 && errno != EEXIST) {
      return fail_errno("make /dev/{}", name);
    }
  }
  return {};
}

}  // namespace brood::oci
