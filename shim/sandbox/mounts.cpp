#include "shim/sandbox/mounts.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sched.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>

#include <climits>

#include "base/paths.h"
#include "base/probe.h"
#include "base/process.h"
#include "base/text.h"

namespace brood::sandbox {
namespace {

constexpr int kMaxSymlinks = 40;

Result<> make_node(int parent, const std::string& path, Node node) {
  std::string name = name_of(path);
  int made = node == Node::kFolder ? mkdirat(parent, name.c_str(), 0755)
                                   : mknodat(parent, name.c_str(), S_IFREG | 0644, 0);
  if (made < 0 && errno != EEXIST) return fail_errno("make {}", path);
  return {};
}

Result<Fd> make_following(int root, const std::string& path, Node node, int symlinks_left) {
  Result<Fd> found = open_in_root(root, path, O_PATH);
  if (found || found.error().code != ENOENT || path == "/") return found;

  Fd parent = TRY(make_following(root, parent_of(path), Node::kFolder, symlinks_left));
  if (std::optional<std::string> link = link_text(parent.get(), name_of(path))) {
    if (symlinks_left == 0) return fail_code(ELOOP, "{}", path);
    TRY(make_following(root, join_path(parent_of(path), *link), node, symlinks_left - 1));
  } else {
    TRY(make_node(parent.get(), path, node));
  }
  return open_in_root(root, path, O_PATH);
}

Result<Fd> make_plain_path(int root, const std::string& path, Node node) {
  Result<Fd> found = open_in_root(root, path, O_PATH, RESOLVE_NO_SYMLINKS);
  if (found) return found;
  if (found.error().code == ELOOP) return fail("{} must not be reached through a symlink", path);
  if (found.error().code != ENOENT) return found;
  Fd parent = TRY(make_plain_path(root, parent_of(path), Node::kFolder));
  TRY(make_node(parent.get(), path, node));
  return open_in_root(root, path, O_PATH, RESOLVE_NO_SYMLINKS);
}

Result<Fd> unless_root(int root, Fd found) {
  if (TRY(is_same_place(root, found.get()))) return fail("it leads to the root itself");
  return found;
}

long set_on_mount(int mount, Reach reach, mount_attr change) {
  unsigned flags = AT_EMPTY_PATH | (reach == Reach::kWholeTree ? AT_RECURSIVE : 0);
  return mount_setattr(mount, "", flags, &change, sizeof change);
}

// The bare text of errno, for a caller that knows better what was being done.
Failure bare_errno() { return Failure(Error{errno_text(errno), errno}); }

// What the file system itself had to say about a failure, such as " (tmpfs: Bad value for 'size')".
std::string kernel_remark(int filesystem) {
  char text[256];
  ssize_t size = read(filesystem, text, sizeof text);
  return size > 2 ? fmt::format(" ({})", trim(std::string_view(text + 2, size - 2))) : "";
}

}  // namespace

Result<Fd> copy_mount(int dir, const std::string& path, Reach reach) {
  unsigned flags = OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_EMPTY_PATH;
  Fd tree(open_tree(dir, path.c_str(), flags | (reach == Reach::kWholeTree ? AT_RECURSIVE : 0)));
  if (!tree) return bare_errno();
  return tree;
}

Result<Fd> clone_tree(int dir, const std::string& path, uint64_t attributes) {
  Fd tree = TRY(context(copy_mount(dir, path, Reach::kWholeTree), "bind {}", path));
  // Private, or a mount that the host makes later would appear here without these attributes.
  TRY(context(change_mount(tree.get(), Reach::kWholeTree, {attributes, attributes}, MS_PRIVATE),
              "restrict {}", path));
  return tree;
}

Result<> configure_filesystem(int setup, const std::string& type,
                              const std::vector<std::string>& settings, unsigned last_command) {
  auto configure = [&](unsigned command, const char* key, const char* value) -> Result<> {
    if (fsconfig(setup, command, key, value, 0) == 0) return {};
    int code = errno;
    return fail_code(code, "mount {}{}", type, kernel_remark(setup));
  };
  for (const std::string& setting : settings) {
    size_t equals = setting.find('=');
    std::string key = setting.substr(0, equals);
    TRY(equals == std::string::npos
            ? configure(FSCONFIG_SET_FLAG, key.c_str(), nullptr)
            : configure(FSCONFIG_SET_STRING, key.c_str(), setting.c_str() + equals + 1));
  }
  return configure(last_command, nullptr, nullptr);
}

Result<Fd> new_filesystem(const std::string& type, const std::vector<std::string>& settings,
                          uint64_t attributes) {
  Fd setup = TRY(own(fsopen(type.c_str(), FSOPEN_CLOEXEC), "mount {}", type));
  TRY(configure_filesystem(setup.get(), type, settings, FSCONFIG_CMD_CREATE));
  return own(fsmount(setup.get(), FSMOUNT_CLOEXEC, attributes), "mount {}", type);
}

Result<Fd> make_empty_folder() {
  return new_filesystem("tmpfs", {"source=tmpfs", "mode=755", "ro"}, MOUNT_ATTR_RDONLY);
}

uint64_t proc_atime_attributes() {
  struct statvfs present {};
  if (statvfs("/proc", &present) != 0) return 0;
  uint64_t folders = (present.f_flag & ST_NODIRATIME) != 0 ? MOUNT_ATTR_NODIRATIME : 0;
  if ((present.f_flag & ST_NOATIME) != 0) return folders | MOUNT_ATTR_NOATIME;
  return (present.f_flag & ST_RELATIME) != 0 ? folders : folders | MOUNT_ATTR_STRICTATIME;
}

Result<> change_mount(int mount, Reach reach, Attributes attributes, int propagation) {
  if (attributes.mask == 0 && propagation == 0) return {};
  mount_attr change{.attr_set = attributes.value,
                    .attr_clr = attributes.mask,
                    .propagation = static_cast<uint64_t>(propagation)};
  TRY(check(set_on_mount(mount, reach, change), "apply the options"));
  return {};
}

Result<> make_read_only(int mount) {
  TRY(check(set_on_mount(mount, Reach::kTop, {.attr_set = MOUNT_ATTR_RDONLY}),
            "make it read-only"));
  return {};
}

bool is_writable(int mount) {
  struct statvfs info {};
  return fstatvfs(mount, &info) == 0 && (info.f_flag & ST_RDONLY) == 0;
}

Result<> set_propagation(int mount, int type) {
  return change_mount(mount, (type & MS_REC) != 0 ? Reach::kWholeTree : Reach::kTop, {},
                      type & ~MS_REC);
}

Result<> map_mount_ids(int mount, Reach reach, int user_namespace) {
  mount_attr change{.attr_set = MOUNT_ATTR_IDMAP,
                    .userns_fd = static_cast<uint64_t>(user_namespace)};
  return set_on_mount(mount, reach, change) < 0 ? bare_errno() : Result<>();
}

Result<Fd> open_in_root(int root, const std::string& path, int flags, uint64_t resolve) {
  open_how how{.flags = static_cast<uint64_t>(flags | O_CLOEXEC),
               .resolve = RESOLVE_IN_ROOT | RESOLVE_NO_MAGICLINKS | resolve};
  // With ".." on the way, any mount or rename on the whole host makes the kernel give up.
  long fd = -1;
  for (int tries = 0; tries < 1000; ++tries) {
    fd = syscall(SYS_openat2, root, path.c_str(), &how, sizeof how);
    if (fd >= 0 || errno != EAGAIN) break;
  }
  return own(fd, "{}", path);
}

Result<Fd> open_plain_path(const std::string& path, int flags) {
  open_how how{.flags = static_cast<uint64_t>(flags | O_CLOEXEC), .resolve = RESOLVE_NO_SYMLINKS};
  return own(syscall(SYS_openat2, AT_FDCWD, path.c_str(), &how, sizeof how), "open {}", path);
}

Result<Fd> make_in_root(int root, const std::string& path, Node node, Lookup lookup) {
  if (lookup == Lookup::kPlain) return make_plain_path(root, path, node);
  if (lookup == Lookup::kFollowAbove ||
      (lookup == Lookup::kFollowToFolder && node == Node::kFile)) {
    if (std::optional<Fd> itself = TRY(if_present(open_in_root(root, path, O_PATH | O_NOFOLLOW)))) {
      if (lookup == Lookup::kFollowAbove) return std::move(*itself);
      Result<Fd> folder = open_in_root(root, path, O_PATH | O_DIRECTORY);
      return folder ? std::move(*folder)
                    : std::move(*itself);  // no file can be mounted on a folder
    }
  }
  return make_following(root, path, node, kMaxSymlinks);
}

std::optional<std::string> link_text(int folder, const std::string& name) {
  char text[PATH_MAX];
  ssize_t size = readlinkat(folder, name.c_str(), text, sizeof text);
  return size < 0 ? std::nullopt : std::optional(std::string(text, size));
}

Result<bool> is_same_place(int one, int other) {
  struct statx first {};
  struct statx second {};
  TRY(check(statx(one, "", AT_EMPTY_PATH, STATX_INO | STATX_MNT_ID, &first), "stat"));
  TRY(check(statx(other, "", AT_EMPTY_PATH, STATX_INO | STATX_MNT_ID, &second), "stat"));
  return first.stx_mnt_id == second.stx_mnt_id && first.stx_ino == second.stx_ino;
}

Result<Fd> make_mount_point(int root, const std::string& path, Node node, Lookup lookup) {
  Fd found = TRY(make_in_root(root, path, node, lookup));
  if (lookup == Lookup::kPlain || node == Node::kFile) return found;
  if (path == "/" && lookup != Lookup::kFollowToFolder) return found;
  return unless_root(root, std::move(found));
}

Result<Fd> find_mount_point(int root, const std::string& path, Lookup lookup) {
  if (lookup == Lookup::kPlain) return open_in_root(root, path, O_PATH, RESOLVE_NO_SYMLINKS);
  Fd found = TRY(open_in_root(root, path, O_PATH));
  return context(unless_root(root, std::move(found)), "{}", path);
}

Result<> mount_over(int tree, int mount_point, const std::string& name) {
  constexpr unsigned kByDescriptors = MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH;
  TRY(check(move_mount(tree, "", mount_point, "", kByDescriptors), "mount on {}", name));
  return {};
}

Result<> attach(int tree, int root, const std::string& path, Lookup lookup) {
  struct stat info {};
  TRY(check(fstat(tree, &info), "mount on {}", path));
  Node node = S_ISDIR(info.st_mode) ? Node::kFolder : Node::kFile;
  Fd target = TRY(context(make_mount_point(root, path, node, lookup), "mount on {}", path));
  Result<> mounted = mount_over(tree, target.get(), path);
  if (mounted) return {};
  // For a file on a folder, or a folder on a file, the kernel says only EINVAL.
  bool is_folder = fstat(target.get(), &info) == 0 && S_ISDIR(info.st_mode);
  if (is_folder == (node == Node::kFolder)) return mounted;
  return fail_code(is_folder ? EISDIR : ENOTDIR, "mount on {}", path);
}

Result<> stop_propagation(int type) {
  TRY(check(mount(nullptr, "/", nullptr, MS_REC | type, nullptr), "stop mount propagation"));
  return {};
}

Result<> unshare_mounts() {
  TRY(check_namespace(unshare(CLONE_NEWNS), "mnt"));
  return stop_propagation(MS_SLAVE);
}

}  // namespace brood::sandbox
