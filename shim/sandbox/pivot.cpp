#include "shim/sandbox/pivot.h"

#include <mntent.h>
#include <sys/syscall.h>

#include <memory>

#include "base/files.h"
#include "base/paths.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {
namespace {

// While one of these is in the namespace, and in full view, the kernel lets a nested namespace
// mount it afresh, unmasked. In a user namespace they cannot be unmounted, so there they are
// covered.
Result<> hide_hosts_proc_and_sysfs(const std::string& root) {
  std::string text = TRY(read_file("/proc/self/mounts"));
  std::unique_ptr<FILE, int (*)(FILE*)> table(fmemopen(text.data(), text.size(), "r"), fclose);
  if (!table) return fail_errno("list the mounts");
  while (const mntent* entry = getmntent(table.get())) {
    std::string_view type = entry->mnt_type;
    if ((type != "proc" && type != "sysfs") || is_within(entry->mnt_dir, root)) continue;
    if (umount2(entry->mnt_dir, MNT_DETACH) == 0 || errno == ENOENT) continue;
    // ENOTDIR: it is a single file of one.
    if (errno != EINVAL ||
        (mount("tmpfs", entry->mnt_dir, "tmpfs", MS_RDONLY, nullptr) < 0 && errno != ENOTDIR)) {
      return fail_errno("hide the host's {}", entry->mnt_dir);
    }
  }
  return {};
}

}  // namespace

Result<> pivot_into(int root) {
  TRY(check(fchdir(root), "enter the new root"));
  // With both arguments ".", the old root lands on top of the new one, and needs no folder in it.
  TRY(check(syscall(SYS_pivot_root, ".", "."), "pivot_root"));
  TRY(check(umount2(".", MNT_DETACH), "detach the old root"));
  TRY(check(chdir("/"), "enter the new root"));
  return {};
}

Result<> move_to_top(int root) {
  // By descriptor: the caller's ids may not be able to search the folders above it.
  std::optional<std::string> path = link_text(AT_FDCWD, fmt::format("/proc/self/fd/{}", root));
  if (!path) return fail_errno("find the root");
  TRY(hide_hosts_proc_and_sysfs(*path));
  TRY(check(move_mount(root, "", AT_FDCWD, "/", MOVE_MOUNT_F_EMPTY_PATH), "move the root"));
  return change_root(root);
}

Result<> change_root(int root) {
  TRY(check(fchdir(root), "enter the root"));
  TRY(check(chroot("."), "chroot"));
  return {};
}

}  // namespace brood::sandbox
