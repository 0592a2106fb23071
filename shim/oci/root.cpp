#include "shim/oci/root.h"

#include <mntent.h>
#include <sys/stat.h>

#include <algorithm>
#include <climits>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "shim/oci/devices.h"
#include "shim/oci/errands.h"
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

// The host's /dev/null, since the container's could be a symlink to anything. Folders share one
// `empty` file system: Kubernetes masks one for each CPU.
Result<Fd> make_mask(int target, Fd& empty) {
  struct stat info {};
  TRY(check(fstat(target, &info), "stat"));
  if (!S_ISDIR(info.st_mode)) return sandbox::clone_tree(AT_FDCWD, "/dev/null", MOUNT_ATTR_RDONLY);
  if (empty) return own(open_tree(empty.get(), "", kCopyTree & ~AT_RECURSIVE), "copy a mask");
  empty = TRY(make_empty_folder());
  return duplicate(empty.get());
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

bool leads_to(int root, const std::string& path, int mount) {
  Result<Fd> found = sandbox::open_in_root(root, path, O_PATH);
  struct statx one {};
  struct statx other {};
  constexpr unsigned kWanted = STATX_INO | STATX_MNT_ID;
  return found && statx(found->get(), "", AT_EMPTY_PATH, kWanted, &one) == 0 &&
         statx(mount, "", AT_EMPTY_PATH, kWanted, &other) == 0 &&
         one.stx_mnt_id == other.stx_mnt_id && one.stx_ino == other.stx_ino;
}

bool is_inside(const Mount& mount, const std::string& destination) {
  return mount.destination != destination && is_within(mount.destination, destination);
}

}  // namespace

Result<> Root::open() {
  // Only these stay peers of the host's mounts.
  for (const Mount& mount : config_.mounts) {
    Fd& source = sources_.emplace_back();
    if (!propagates_out(config_, mount)) continue;
    source = TRY(context(clone_source(mount, runtime_), "mounts[{}]", mount.index));
  }
  int cut = (config_.root_propagation & MS_PRIVATE) != 0 ? MS_PRIVATE : MS_SLAVE;
  TRY(check(mount(nullptr, "/", nullptr, MS_REC | cut, nullptr), "stop mount propagation"));

  Fd folder = TRY(context(find_on_host(config_.root, runtime_, Errand::kFindRoot), "root.path"));
  struct stat info {};
  TRY(check(fstat(folder.get(), &info), "root.path"));
  if (!S_ISDIR(info.st_mode)) return fail_code(ENOTDIR, "root.path: {}", config_.root);
  root_ = TRY(own(open_tree(folder.get(), "", kCopyTree), "bind {}", config_.root));
  TRY(check(
      move_mount(fd(), "", folder.get(), "", MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH),
      "mount {}", config_.root));
  return {};
}

// The outer mount is writable only while a mount point is made that the configuration itself puts
// there, and only if its own destination still leads to it. So no symlink of the image's can have
// anything made in a read-only volume.
Result<Fd> Root::add_inside_outer(const Mount& mount, int source, Error refusal) const {
  auto outer = std::find_if(outers_.rbegin(), outers_.rend(),
                            [&](const Outer& each) { return is_inside(mount, each.destination); });
  if (outer == outers_.rend() || !leads_to(fd(), outer->destination, outer->tree.get())) {
    return Failure(std::move(refusal));
  }
  TRY(make_writable(outer->tree.get()));
  Fd tree = TRY(add_mount({fd(), config_, group_, runtime_}, mount, source, false));
  TRY(make_read_only(outer->tree.get()));
  return tree;
}

Result<> Root::add(const Mount& mount) {
  Fd source = std::move(sources_[mount.index]);
  if (!source && mount.has_source()) source = TRY(clone_source(mount, runtime_));
  bool is_tmpfs = mount.type == "tmpfs" && !mount.is_bind() && !mount.remount;
  bool is_sealed = mount.is_read_only() && (source ? is_writable(source.get()) : is_tmpfs);
  bool seal_later = is_sealed && is_tmpfs && mount.destination == "/dev";

  Result<Fd> added = add_mount({fd(), config_, group_, runtime_}, mount, source.get(), seal_later);
  if (!added && added.error().code == EROFS) {
    added = add_inside_outer(mount, source.get(), added.error());
  }
  Fd tree = TRY(std::move(added));
  if (seal_later) {
    read_only_dev_ = std::move(tree);
    return {};
  }
  if (mount.destination == "/") root_ = TRY(duplicate(tree.get()));
  auto goes_inside = [&](const Mount& other) { return is_inside(other, mount.destination); };
  if (is_sealed && std::ranges::any_of(config_.mounts, goes_inside)) {
    outers_.push_back({mount.destination, std::move(tree)});
  }
  return {};
}

Result<> Root::fill() {
  for (const Mount& mount : config_.mounts) {
    TRY(context(add(mount), "mounts[{}]: {}", mount.index, mount.destination));
  }
  TRY(populate_dev(fd(), config_, runtime_));
  if (!config_.process) return {};
  TRY(context(sandbox::make_in_root(fd(), config_.process->cwd, sandbox::Node::kFolder),
              "process.cwd"));
  return {};
}

Result<> Root::seal() {
  TRY(context(cover(fd(), config_.read_only_paths, read_only_copy), "linux.readonlyPaths"));
  Fd empty;
  auto mask = [&](int target) { return make_mask(target, empty); };
  TRY(context(cover(fd(), config_.masked_paths, mask), "linux.maskedPaths"));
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
  // By descriptor: the container's ids may not be able to search the folders above it.
  char path[PATH_MAX];
  size_t size = TRY(check(
      readlink(fmt::format("/proc/self/fd/{}", fd()).c_str(), path, sizeof path), "find the root"));
  TRY(context(hide_hosts_proc_and_sysfs({path, size}), "--no-pivot"));
  TRY(check(move_mount(fd(), "", AT_FDCWD, "/", MOVE_MOUNT_F_EMPTY_PATH), "move the root"));
  TRY(change_root(fd()));
  return set_root_propagation();
}

Result<> Root::carry_into(int mount_namespace) {
  Fd copy = TRY(own(open_tree(fd(), "", kCopyTree), "copy the root"));
  TRY(context(ask(runtime_, Errand::kHoldRoot, 0, copy.get()), "hold the root"));
  TRY(check(setns(mount_namespace, CLONE_NEWNS), "join the mount namespace"));
  return change_root(copy.get());
}

Result<> change_root(int root) {
  TRY(check(fchdir(root), "enter the root"));
  TRY(check(chroot("."), "chroot"));
  return {};
}

}  // namespace brood::oci
