#include "shim/sandbox/mounts.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sched.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>

#include <climits>

#include "base/paths.h"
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

Result<Fd> make_in_root(int root, const std::string& path, Node node, int symlinks_left) {
  Result<Fd> found = open_in_root(root, path, O_PATH);
  if (found || found.error().code != ENOENT || path == "/") return found;

  Fd parent = TRY(make_in_root(root, parent_of(path), Node::kFolder, symlinks_left));
  std::string name = name_of(path);
  std::string link(PATH_MAX, '\0');
  if (ssize_t size = readlinkat(parent.get(), name.c_str(), link.data(), link.size()); size > 0) {
    if (symlinks_left == 0) return fail_code(ELOOP, "{}", path);
    link.resize(size);
    TRY(make_in_root(root, join_path(parent_of(path), link), node, symlinks_left - 1));
  } else {
    TRY(make_node(parent.get(), path, node));
  }
  return open_in_root(root, path, O_PATH);
}

// What the file system itself had to say about a failure, such as " (tmpfs: Bad value for 'size')".
std::string kernel_remark(int filesystem) {
  char text[256];
  ssize_t size = read(filesystem, text, sizeof text);
  return size > 2 ? fmt::format(" ({})", trim(std::string_view(text + 2, size - 2))) : "";
}

}  // namespace

Result<Fd> clone_tree(int dir, const std::string& path, uint64_t attributes) {
  constexpr unsigned kWholeTree = AT_RECURSIVE | AT_EMPTY_PATH;
  Fd tree = TRY(own(open_tree(dir, path.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | kWholeTree),
                    "bind {}", path));
  // Private, or a mount that the host makes later would appear here without these attributes.
  mount_attr change{.attr_set = attributes, .propagation = MS_PRIVATE};
  TRY(check(mount_setattr(tree.get(), "", kWholeTree, &change, sizeof change), "restrict {}",
            path));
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

uint64_t proc_atime_attributes() {
  struct statvfs present {};
  if (statvfs("/proc", &present) != 0) return 0;
  uint64_t folders = (present.f_flag & ST_NODIRATIME) != 0 ? MOUNT_ATTR_NODIRATIME : 0;
  if ((present.f_flag & ST_NOATIME) != 0) return folders | MOUNT_ATTR_NOATIME;
  return (present.f_flag & ST_RELATIME) != 0 ? folders : folders | MOUNT_ATTR_STRICTATIME;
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

Result<Fd> make_in_root(int root, const std::string& path, Node node) {
  return make_in_root(root, path, node, kMaxSymlinks);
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

Result<Fd> open_plain_path(const std::string& path, int flags) {
  open_how how{.flags = static_cast<uint64_t>(flags | O_CLOEXEC), .resolve = RESOLVE_NO_SYMLINKS};
  return own(syscall(SYS_openat2, AT_FDCWD, path.c_str(), &how, sizeof how), "open {}", path);
}

Result<> attach(int tree, int root, const std::string& path, MountPoint make) {
  struct stat info {};
  TRY(check(fstat(tree, &info), "mount on {}", path));
  Node node = S_ISDIR(info.st_mode) ? Node::kFolder : Node::kFile;
  Fd target = TRY(context(make(root, path, node), "mount on {}", path));
  if (move_mount(tree, "", target.get(), "", MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH) <
      0) {
    int code = errno;
    bool is_folder = fstat(target.get(), &info) == 0 && S_ISDIR(info.st_mode);
    if (is_folder != (node == Node::kFolder)) code = is_folder ? EISDIR : ENOTDIR;
    return fail_code(code, "mount on {}", path);
  }
  return {};
}

Result<> pivot_into(int root) {
  TRY(check(fchdir(root), "enter the new root"));
  // With both arguments ".", the old root lands on top of the new one, and needs no folder in it.
  TRY(check(syscall(SYS_pivot_root, ".", "."), "pivot_root"));
  TRY(check(umount2(".", MNT_DETACH), "detach the old root"));
  TRY(check(chdir("/"), "enter the new root"));
  return {};
}

Result<> unshare_mounts() {
  TRY(check_namespace(unshare(CLONE_NEWNS), "mnt"));
  TRY(check(mount(nullptr, "/", nullptr, MS_REC | MS_SLAVE, nullptr), "stop mount propagation"));
  return {};
}

}  // namespace brood::sandbox
