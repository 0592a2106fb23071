#include "shim/sandbox/cgroup_view.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/syscall.h>

#include "base/process.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {

Result<> show_cgroups(const CgroupView& view, const Gate& gate) {
  for (const std::string& path : view.outdated) {
    TRY(check(gate.call(SYS_umount2, path.c_str(), MNT_DETACH | UMOUNT_NOFOLLOW), "unmount {}",
              path));
  }
  for (const CgroupView::Mount& mount : view.mounts) {
    Fd place = TRY(open_plain_path(mount.target, O_PATH | O_DIRECTORY));
    TRY(check(gate.call(SYS_move_mount, mount.tree.get(), "", place.get(), "",
                        MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH),
              "mount on {}", mount.target));
  }
  if (!view.own_namespace) return {};
  return check_namespace(gate.call(SYS_unshare, CLONE_NEWCGROUP), "cgroup");
}

}  // namespace brood::sandbox
