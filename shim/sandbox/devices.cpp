#include "shim/sandbox/devices.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/paths.h"
#include "shim/sandbox/binds.h"

namespace brood::sandbox {
namespace {

constexpr std::pair<const char*, const char*> kSymlinks[] = {{"/dev/fd", "/proc/self/fd"},
                                                             {"/dev/stdin", "/proc/self/fd/0"},
                                                             {"/dev/stdout", "/proc/self/fd/1"},
                                                             {"/dev/stderr", "/proc/self/fd/2"},
                                                             {"/dev/ptmx", "pts/ptmx"}};

constexpr uint64_t kOnlyADevice = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NOEXEC;
constexpr const char* kNameInHolder = "node";

// Read-only, so that the sandbox can use the host's node but not change its mode or owner.
RootEntry bind_of_node(const std::string& source, const std::string& target, Lookup lookup) {
  return bind_entry(source, target, MOUNT_ATTR_RDONLY | kOnlyADevice, lookup);
}

bool is_device(int folder, const std::string& name, int flags, const Device& device) {
  struct stat info {};
  return fstatat(folder, name.c_str(), &info, flags) == 0 &&
         (info.st_mode & S_IFMT) == (device.mode & S_IFMT) && info.st_rdev == device.number;
}

Result<> bind_from_host(int root, const RootEntry& entry) {
  const Device& device = entry.device;
  std::string source = entry.target;
  if (!is_device(AT_FDCWD, source, 0, device)) {
    source = fmt::format("/dev/{}/{}:{}", S_ISBLK(device.mode) ? "block" : "char",
                         major(device.number), minor(device.number));
  }
  if (!is_device(AT_FDCWD, source, 0, device)) {
    return fail("it cannot be made here, and the host has no such node to bind");
  }
  RootEntry bind = bind_of_node(source, entry.target, entry.lookup);
  Fd node = TRY(copy_source(bind, Deputy()));
  return add_bind(root, bind, node.get());
}

// Older kernels copy only from a mount that is attached, so it spends a moment over the host's
// /dev.
Result<> bind_from_holder(int root, const RootEntry& entry, int holder) {
  TRY(check(move_mount(holder, "", AT_FDCWD, "/dev", MOVE_MOUNT_F_EMPTY_PATH), "mount the node"));
  Fd node = TRY(clone_tree(holder, kNameInHolder, kOnlyADevice));
  TRY(check(umount2("/dev", MNT_DETACH), "mount the node"));
  return attach(node.get(), root, entry.target, entry.lookup);
}

enum class Made : uint8_t { kYes, kNotPermitted, kOtherFileIsThere };

Result<Made> make_node(int folder, const std::string& name, const Device& device) {
  if (mknodat(folder, name.c_str(), device.mode, device.number) == 0) {
    if (device.uid == 0 && device.gid == 0) return Made::kYes;
    TRY(check(fchownat(folder, name.c_str(), device.uid, device.gid, AT_SYMLINK_NOFOLLOW),
              "chown"));
    return Made::kYes;
  }
  if (errno == EPERM) return Made::kNotPermitted;  // as in any user namespace
  if (errno != EEXIST) return fail_errno("mknod");
  bool stays = device.gives_way || is_device(folder, name, AT_SYMLINK_NOFOLLOW, device);
  return stays ? Made::kYes : Made::kOtherFileIsThere;
}

}  // namespace

std::vector<RootEntry> standard_dev(Nodes nodes) {
  Lookup lookup = nodes == Nodes::kHosts ? Lookup::kPlain : Lookup::kFollow;
  std::vector<RootEntry> entries;
  for (const StandardDevice& each : kStandardDevices) {
    Device device{.mode = S_IFCHR | 0666, .number = makedev(each.major, each.minor)};
    RootEntry own{
        .kind = RootEntry::kDevice, .target = each.path, .lookup = lookup, .device = device};
    own.name = each.path;
    entries.push_back(nodes == Nodes::kOwn ? own : bind_of_node(each.path, each.path, lookup));
  }
  for (auto [path, destination] : kSymlinks) {
    entries.push_back(
        {.kind = RootEntry::kSymlink, .target = path, .source = destination, .lookup = lookup});
  }
  return entries;
}

Result<> add_device(int root, const RootEntry& entry, const Deputy& deputy) {
  Fd folder = TRY(make_in_root(root, parent_of(entry.target), Node::kFolder, entry.lookup));
  Made made = TRY(make_node(folder.get(), name_of(entry.target), entry.device));
  if (made == Made::kYes) return {};
  // Nobody asked for a standard one, so whatever the image has in its place is covered.
  if (!entry.number) return bind_from_host(root, entry);
  if (made == Made::kOtherFileIsThere) return fail("another file is there already");
  // A bind of /dev/ptmx would not find its terminals. The usual symlink does.
  if (entry.target == "/dev/ptmx") return {};
  Result<Fd> holder = deputy.ask(Errand::kMakeDevice, entry);
  return holder ? bind_from_holder(root, entry, holder->get()) : bind_from_host(root, entry);
}

Result<Fd> make_device_holder(const Device& device, pid_t process) {
  Fd holder = TRY(new_filesystem("tmpfs", {"source=tmpfs"}, 0));
  TRY(check(mknodat(holder.get(), kNameInHolder, device.mode, device.number), "mknod"));
  uid_t owner = outer_id(process, IdKind::kUser, device.uid).value_or(0);
  gid_t group = outer_id(process, IdKind::kGroup, device.gid).value_or(0);
  TRY(check(fchownat(holder.get(), kNameInHolder, owner, group, 0), "chown"));
  TRY(check(fchmodat(holder.get(), kNameInHolder, device.mode & 07777, 0), "chmod"));
  return holder;
}

}  // namespace brood::sandbox
