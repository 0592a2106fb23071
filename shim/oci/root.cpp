#include "shim/oci/root.h"

#include <mntent.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "shim/oci/devices.h"
#include "shim/oci/mounts.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {
namespace {

constexpr unsigned kCopyTree = OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE | AT_EMPTY_PATH;

// Mounts what `make` returns for each of the `paths` that exists, on top of that path.
template <class Make>
Result<> cover(int root, const Words& paths, Make make) {
  for (const std::string& path : paths) {
    Fd target = TRY(if_present(sandbox::open_in_root(root, path, O_PATH))).value_or(Fd());
    if (!target) continue;
    Fd tree = TRY(context(make(target.get()), "{}", path));
    TRY(check(move_mount(tree.get(), "", target.get(), "",
                         MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH),
              "{}", path));
  }
  return {};
}

// The host's /dev/null, since the container's could be a symlink to anything.
Result<Fd> make_mask(int target) {
  struct stat info {};
  TRY(check(fstat(target, &info), "stat"));
  if (!S_ISDIR(info.st_mode)) return sandbox::clone_tree(AT_FDCWD, "/dev/null", MOUNT_ATTR_RDONLY);
  return sandbox::new_filesystem("tmpfs", {"source=tmpfs", "mode=755", "ro"}, MOUNT_ATTR_RDONLY);
}

Result<Fd> read_only_copy(int target) { return sandbox::clone_tree(target, "", MOUNT_ATTR_RDONLY); }

// What lands on the root itself would be hidden from the first process, and be the root of an exec.
Result<> check_uncovered(int root) {
  Fd top = TRY(sandbox::open_in_root(root, "/..", O_PATH));
  struct statx below {};
  struct statx above {};
  TRY(check(statx(root, "", AT_EMPTY_PATH, STATX_MNT_ID, &below), "stat the root"));
  TRY(check(statx(top.get(), "", AT_EMPTY_PATH, STATX_MNT_ID, &above), "stat the root"));
  if (below.stx_mnt_id == above.stx_mnt_id) return {};
  return fail(
      "a path in mounts, linux.maskedPaths or linux.readonlyPaths leads to the root itself");
}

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

Result<> Root::clone_sources(bool only_shared) {
  for (size_t i = 0; i < sources_.size(); ++i) {
    const Mount& mount = config_.mounts[i];
    if (sources_[i] || !mount.is_bind() || mount.remount) continue;
    if (only_shared && !propagates_out(config_, mount)) continue;
    sources_[i] = TRY(context(clone_source(mount), "mounts[{}]", i));
  }
  return {};
}

Result<> Root::open(std::vector<Fd> mapped_trees) {
  size_t next = 0;
  for (const Mount& mount : config_.mounts) {
    Fd& source = sources_.emplace_back();
    if (mount.idmap == Mount::Reach::kNone) continue;
    source = std::move(mapped_trees.at(next++));
    if (!propagates_out(config_, mount)) TRY(set_propagation(source.get(), MS_SLAVE | MS_REC));
  }
  // Only these stay peers of the host's mounts.
  TRY(clone_sources(true));
  int cut = (config_.root_propagation & MS_PRIVATE) != 0 ? MS_PRIVATE : MS_SLAVE;
  TRY(check(mount(nullptr, "/", nullptr, MS_REC | cut, nullptr), "stop mount propagation"));

  Fd folder = TRY(context(open_file(config_.root, O_PATH | O_DIRECTORY), "root.path"));
  root_ = TRY(own(open_tree(folder.get(), "", kCopyTree), "bind {}", config_.root));
  if ((config_.namespaces.listed & CLONE_NEWUSER) != 0) TRY(clone_sources(false));
  TRY(check(
      move_mount(fd(), "", folder.get(), "", MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH),
      "mount {}", config_.root));
  return {};
}

Result<> Root::fill() {
  for (size_t i = 0; i < sources_.size(); ++i) {
    const Mount& mount = config_.mounts[i];
    bool seal_later = mount.destination == "/dev" && mount.type == "tmpfs" &&
                      (mount.attributes.value & MOUNT_ATTR_RDONLY) != 0;
    Fd tree =
        TRY(context(add_mount(fd(), config_, group_, mount, std::move(sources_[i]), seal_later),
                    "mounts[{}]: {}", i, mount.destination));
    if (seal_later) {
      read_only_dev_ = std::move(tree);
    } else if (mount.destination == "/") {
      root_ = std::move(tree);
    }
  }
  TRY(populate_dev(fd(), config_));
  if (!config_.process) return {};
  TRY(context(sandbox::make_in_root(fd(), config_.process->cwd, sandbox::Node::kFolder),
              "process.cwd"));
  return {};
}

Result<> Root::seal() {
  TRY(context(cover(fd(), config_.read_only_paths, read_only_copy), "linux.readonlyPaths"));
  TRY(context(cover(fd(), config_.masked_paths, make_mask), "linux.maskedPaths"));
  TRY(check_uncovered(fd()));
  if (read_only_dev_) TRY(context(make_read_only(read_only_dev_.get()), "/dev"));
  return config_.read_only_root ? context(make_read_only(fd()), "root.readonly") : Result<>();
}

Result<> Root::set_root_propagation() const {
  if ((config_.root_propagation & (MS_SHARED | MS_UNBINDABLE)) == 0) return {};
  return context(set_propagation(fd(), config_.root_propagation), "linux.rootfsPropagation");
}

Result<> Root::pivot() {
  TRY(sandbox::pivot_into(fd()));
  return set_root_propagation();
}

Result<> Root::move_over_host_root() {
  TRY(context(hide_hosts_proc_and_sysfs(TRY(real_path(config_.root))), "--no-pivot"));
  TRY(check(move_mount(fd(), "", AT_FDCWD, "/", MOVE_MOUNT_F_EMPTY_PATH), "move the root"));
  TRY(change_root(fd()));
  return set_root_propagation();
}

Result<> Root::carry_into(int mount_namespace) {
  Fd copy = TRY(own(open_tree(fd(), "", kCopyTree), "copy the root"));
  TRY(check(setns(mount_namespace, CLONE_NEWNS), "join the mount namespace"));
  return change_root(copy.get());
}

Result<> change_root(int root) {
  TRY(check(fchdir(root), "enter the root"));
  TRY(check(chroot("."), "chroot"));
  return {};
}

}  // namespace brood::oci
