#include "shim/sandbox/scratch.h"

#include <linux/openat2.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"

namespace brood::sandbox {
namespace {

constexpr const char* kAccountFiles[] = {"/etc/passwd", "/etc/group"};

Result<> make_folder(int dir, const char* name, mode_t mode) {
  TRY(check(mkdirat(dir, name, mode), "make {}", name));
  return {};
}

// Empty unless `path` is a symlink. Never looks beyond the root's own mount, at the host's files.
Fd folder_of_symlink(int root, const std::string& path) {
  Result<Fd> folder = open_in_root(root, parent_of(path), O_PATH | O_DIRECTORY,
                                   RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV);
  char ignored = 0;
  if (!folder || readlinkat(folder->get(), name_of(path).c_str(), &ignored, 1) <= 0) return {};
  return std::move(*folder);
}

// Whether a file failed to open because of what the root has in its place.
bool is_of_no_use(const Error& error) {
  constexpr int kCodes[] = {ENOENT, ENOTDIR, ENAMETOOLONG, ELOOP, EXDEV, EACCES, EPERM, ENXIO};
  return std::ranges::find(kCodes, error.code) != std::end(kCodes);
}

}  // namespace

std::string scratch_size_setting(uint64_t bytes) {
  return fmt::format("size={}", bytes + std::size(kAccountFiles) * getpagesize());
}

Result<> stage(int tree) {
  TRY(check(move_mount(tree, "", AT_FDCWD, "/tmp", MOVE_MOUNT_F_EMPTY_PATH), "stage a mount"));
  return {};
}

void remove_own_symlink(int root, const std::string& path) {
  // If it stays, making the path fails.
  if (Fd folder = folder_of_symlink(root, path)) unlinkat(folder.get(), name_of(path).c_str(), 0);
}

Result<Scratch> Scratch::make(const FurnishPlan& plan) {
  Scratch scratch;
  scratch.top_ = TRY(new_filesystem(
      "tmpfs", {"source=scratch", "mode=0700", scratch_size_setting(plan.scratch_bytes)}, kInert));
  TRY(stage(scratch.top_.get()));
  TRY(scratch.add_folder("/tmp", 01777));
  TRY(scratch.add_folder("/dev/shm", 01777));
  TRY(scratch.add_folder(kStoragePath, 0555));
  for (const char* path : kAccountFiles) {
    if (plan.own_accounts) TRY(scratch.add_file(path));
  }
  return scratch;
}

Result<Fd> Scratch::overlay(int rootfs, const std::vector<RootEntry>& entries) const {
  TRY(make_folder(top_.get(), "upper", 0755));
  for (const RootEntry& entry : entries) {
    TRY(take_over(rootfs, parent_of(entry.target)));
    // In a user namespace, overlayfs cannot make a folder where something was removed.
    if (entry.kind == RootEntry::kFolder && folder_of_symlink(rootfs, entry.target)) {
      Fd upper = TRY(open_upper());
      TRY(make_in_root(upper.get(), entry.target, Node::kFolder));
    }
  }
  TRY(make_folder(top_.get(), "work", 0700));
  // By descriptor, since overlayfs gives ':' and ',' in a path a meaning.
  return new_filesystem("overlay",
                        {"source=rootfs", fmt::format("lowerdir=/proc/self/fd/{}", rootfs),
                         fmt::format("upperdir=/proc/self/fd/{}/upper", top_.get()),
                         fmt::format("workdir=/proc/self/fd/{}/work", top_.get())},
                        kInert);
}

Result<> Scratch::copy_accounts(int root) const {
  for (const PlacedMount& file : files_) {
    Fd copy = TRY(open_at(top_.get(), name_of(file.target), O_WRONLY));
    // On the root's own mount, or a symlink could have the keeper read /proc for the job.
    Result<Fd> original = open_in_root(root, file.target, O_RDONLY | O_NONBLOCK, RESOLVE_NO_XDEV);
    std::string text;
    if (original || !is_of_no_use(original.error())) {
      Fd opened = TRY(std::move(original));
      text = TRY(context(read_all(opened.get(), 1 << 20), "{}", file.target));
    }
    if (!text.empty() && !text.ends_with('\n')) text += '\n';
    TRY(write_all(copy.get(), text));
  }
  return {};
}

Result<> Scratch::attach_all(int root) const {
  for (const PlacedMount& file : files_) remove_own_symlink(root, file.target);
  for (const auto* places : {&folders_, &files_}) {
    for (const PlacedMount& place : *places) {
      TRY(attach(place.tree.get(), root, place.target, Lookup::kPlain));
    }
  }
  return {};
}

// In a user namespace, nothing can be added to a folder whose owner is not mapped. So the layer
// gets its own in place of each such folder on the way to `path`.
Result<> Scratch::take_over(int rootfs, const std::string& path) const {
  constexpr uid_t kUnmapped = 65534;
  if (path == "/") return {};
  TRY(take_over(rootfs, parent_of(path)));
  Result<Fd> folder = open_in_root(rootfs, path, O_PATH | O_DIRECTORY, RESOLVE_NO_SYMLINKS);
  struct stat info {};
  if (!folder || fstat(folder->get(), &info) != 0 || info.st_uid != kUnmapped) return {};
  Fd upper = TRY(open_upper());
  Fd own_folder = TRY(make_in_root(upper.get(), path, Node::kFolder));
  TRY(check(fchmodat(own_folder.get(), ".", info.st_mode & ALLPERMS, 0), "make {}", path));
  return {};
}

Result<Fd> Scratch::open_upper() const {
  return open_at(top_.get(), "upper", O_PATH | O_DIRECTORY);
}

Result<> Scratch::add_folder(const std::string& target, mode_t mode) {
  TRY(make_folder(top_.get(), name_of(target).c_str(), mode));
  return add(folders_, target);
}

Result<> Scratch::add_file(const std::string& target) {
  TRY(check(mknodat(top_.get(), name_of(target).c_str(), S_IFREG | 0644, 0), "make {}", target));
  return add(files_, target);
}

Result<> Scratch::add(std::vector<PlacedMount>& places, const std::string& target) {
  Fd tree = TRY(
      context(copy_mount(top_.get(), name_of(target), Reach::kTop), "bind scratch for {}", target));
  places.push_back({std::move(tree), target});
  return {};
}

}  // namespace brood::sandbox
