#include "shim/sandbox/root.h"

#include <linux/openat2.h>
#include <sched.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {
namespace {

constexpr uint64_t kInert = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;
constexpr const char* kAccountFiles[] = {"/etc/passwd", "/etc/group"};

// A folder that every root has, on which mounts are staged in the keeper's own namespace.
constexpr const char* kStage = "/tmp";

struct Detached {
  Fd tree;
  std::string target;
};

Result<Fd> open_root() { return open_file("/", O_PATH | O_DIRECTORY); }

Result<> stage(int tree) {
  TRY(check(move_mount(tree, "", AT_FDCWD, kStage, MOVE_MOUNT_F_EMPTY_PATH), "stage a mount"));
  return {};
}

Result<> make_folder(int dir, const char* name, mode_t mode) {
  TRY(check(mkdirat(dir, name, mode), "make {}", name));
  return {};
}

// One tmpfs behind every temporary place, so that one size bounds them all. Each place is a mount
// of a part of it; its top stays out of reach.
class Scratch {
 public:
  static Result<Scratch> make(const FurnishPlan& plan) {
    Scratch scratch;
    scratch.top_ = TRY(new_filesystem(
        "tmpfs", {"source=scratch", "mode=0700", scratch_size_setting(plan.scratch_bytes)},
        kInert));
    TRY(stage(scratch.top_.get()));
    TRY(scratch.add_folder("/tmp", 01777));
    TRY(scratch.add_folder("/dev/shm", 01777));
    TRY(scratch.add_folder(kStoragePath, 0555));
    for (const char* path : kAccountFiles) {
      if (plan.own_accounts) TRY(scratch.add_file(path));
    }
    return scratch;
  }

  // A throwaway writable layer over `rootfs`, which itself is never written.
  Result<Fd> overlay(int rootfs, const std::vector<RootEntry>& entries) const {
    TRY(make_folder(top_.get(), "upper", 0755));
    for (const RootEntry& entry : entries) TRY(take_over(rootfs, parent_of(entry.target)));
    TRY(make_folder(top_.get(), "work", 0700));
    // By descriptor, since overlayfs gives ':' and ',' in a path a meaning.
    return new_filesystem("overlay",
                          {"source=rootfs", fmt::format("lowerdir=/proc/self/fd/{}", rootfs),
                           fmt::format("upperdir=/proc/self/fd/{}/upper", top_.get()),
                           fmt::format("workdir=/proc/self/fd/{}/work", top_.get())},
                          kInert);
  }

  // Starts each account file with what the root has in its place.
  Result<> copy_accounts(int root) const {
    for (const Detached& file : files_) {
      Fd copy = TRY(open_at(top_.get(), name_of(file.target), O_WRONLY));
      // On the root's own mount, or a symlink could have the keeper read /proc for the job.
      Result<Fd> original = open_in_root(root, file.target, O_RDONLY | O_NONBLOCK, RESOLVE_NO_XDEV);
      std::string text;
      if (original) text = TRY(context(read_all(original->get(), 1 << 20), "{}", file.target));
      if (!text.empty() && !text.ends_with('\n')) text += '\n';
      TRY(write_all(copy.get(), text));
    }
    return {};
  }

  Result<> attach_all(int root) const {
    for (const auto* places : {&folders_, &files_}) {
      for (const Detached& place : *places) TRY(attach(place.tree.get(), root, place.target));
    }
    return {};
  }

 private:
  // In a user namespace, nothing can be added to a folder whose owner is not mapped. So the layer
  // gets its own in place of each such folder on the way to `path`.
  Result<> take_over(int rootfs, const std::string& path) const {
    constexpr uid_t kUnmapped = 65534;
    if (path == "/") return {};
    TRY(take_over(rootfs, parent_of(path)));
    Result<Fd> folder = open_in_root(rootfs, path, O_PATH | O_DIRECTORY, RESOLVE_NO_SYMLINKS);
    struct stat info {};
    if (!folder || fstat(folder->get(), &info) != 0 || info.st_uid != kUnmapped) return {};
    Fd upper = TRY(open_at(top_.get(), "upper", O_PATH | O_DIRECTORY));
    Fd own_folder = TRY(make_in_root(upper.get(), path, Node::kFolder));
    TRY(check(fchmodat(own_folder.get(), ".", info.st_mode & ALLPERMS, 0), "make {}", path));
    return {};
  }

  Result<> add_folder(const std::string& target, mode_t mode) {
    TRY(make_folder(top_.get(), name_of(target).c_str(), mode));
    return add(folders_, target);
  }

  Result<> add_file(const std::string& target) {
    TRY(check(mknodat(top_.get(), name_of(target).c_str(), S_IFREG | 0644, 0), "make {}", target));
    return add(files_, target);
  }

  Result<> add(std::vector<Detached>& places, const std::string& target) {
    Fd tree =
        TRY(own(open_tree(top_.get(), name_of(target).c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC),
                "bind scratch for {}", target));
    places.push_back({std::move(tree), target});
    return {};
  }

  Fd top_;
  std::vector<Detached> folders_;
  std::vector<Detached> files_;
};

// Whatever an entry takes from the host, opened before anything is staged over the host's paths.
Result<Fd> open_source(const RootEntry& entry) {
  switch (entry.kind) {
    case RootEntry::kBind:
      return clone_tree(AT_FDCWD, entry.source, entry.attributes);
    case RootEntry::kFilesystem:
      return new_filesystem(entry.source, entry.settings, entry.attributes);
    case RootEntry::kCopy:
      return open_file(entry.source, O_RDONLY);
    default:
      return Fd();
  }
}

Result<> add_entry(int root, const RootEntry& entry, int source) {
  if (entry.kind == RootEntry::kBind || entry.kind == RootEntry::kFilesystem) {
    return attach(source, root, entry.target);
  }
  if (entry.kind == RootEntry::kFolder) {
    TRY(make_in_root(root, entry.target, Node::kFolder));
    return {};
  }
  Fd parent = TRY(make_in_root(root, parent_of(entry.target), Node::kFolder));
  std::string name = name_of(entry.target);
  unlinkat(parent.get(), name.c_str(), 0);  // a rootfs may have its own, or a symlink, here
  if (entry.kind == RootEntry::kSymlink) {
    TRY(check(symlinkat(entry.source.c_str(), parent.get(), name.c_str()), "make {}",
              entry.target));
    return {};
  }
  Fd file = TRY(open_at(parent.get(), name, O_WRONLY | O_CREAT | O_EXCL, 0644));
  std::string content = entry.kind == RootEntry::kCopy ? TRY(read_all(source)) : entry.source;
  return context(write_all(file.get(), content), "{}", entry.target);
}

Result<std::vector<Fd>> open_sources(const RootPlan& plan) {
  std::vector<Fd> sources;
  sources.reserve(plan.entries.size());
  for (const RootEntry& entry : plan.entries) sources.push_back(TRY(open_source(entry)));
  return sources;
}

Result<> fill_and_enter(int root, const RootPlan& plan, const std::vector<Fd>& sources) {
  TRY(stage(root));
  for (size_t i = 0; i < sources.size(); ++i)
    TRY(add_entry(root, plan.entries[i], sources[i].get()));
  return pivot_into(root);
}

Result<Fd> empty_root() { return new_filesystem("tmpfs", {"source=root", "mode=0755"}, kInert); }

Result<> seal(int root) {
  mount_attr change{.attr_set = MOUNT_ATTR_RDONLY};
  TRY(check(mount_setattr(root, "", AT_EMPTY_PATH, &change, sizeof change), "seal the root"));
  return {};
}

Result<std::vector<Detached>> clone_binds(const FurnishPlan& plan) {
  std::vector<Detached> binds;
  for (const std::string& path : plan.uncover) {
    Fd tree = TRY(clone_tree(AT_FDCWD, path, 0));
    binds.push_back({std::move(tree), path});
  }
  return binds;
}

// Runs inside the root.
Result<> furnish(const FurnishPlan& plan, const Scratch& scratch,
                 const std::vector<Detached>& binds) {
  Fd root = TRY(open_root());
  TRY(scratch.copy_accounts(root.get()));
  TRY(scratch.attach_all(root.get()));
  for (const RootEntry& entry : plan.filesystems) {
    TRY(add_entry(root.get(), entry, TRY(open_source(entry)).get()));
  }
  for (const Detached& bind : binds) TRY(attach(bind.tree.get(), root.get(), bind.target));
  for (const std::string& path : plan.read_only) {
    Result<Fd> tree = clone_tree(AT_FDCWD, path, MOUNT_ATTR_RDONLY);
    if (!tree && tree.error().code == ENOENT) continue;
    TRY(attach(TRY(std::move(tree)).get(), root.get(), path));
  }
  return {};
}

}  // namespace

std::string scratch_size_setting(uint64_t bytes) {
  return fmt::format("size={}", bytes + std::size(kAccountFiles) * getpagesize());
}

Result<> build_template(const RootPlan& plan) {
  TRY(unshare_mounts());
  std::vector<Fd> sources = TRY(open_sources(plan));
  Fd root = TRY(empty_root());
  TRY(fill_and_enter(root.get(), plan, sources));
  return seal(root.get());
}

Result<> build_root(const RootPlan& plan, const FurnishPlan& furnishing) {
  TRY(unshare_mounts());
  std::vector<Fd> sources = TRY(open_sources(plan));
  Fd rootfs;
  if (!plan.rootfs.empty()) rootfs = TRY(open_file(plan.rootfs, O_PATH | O_DIRECTORY));
  Scratch scratch = TRY(Scratch::make(furnishing));
  Fd root = TRY(rootfs ? scratch.overlay(rootfs.get(), plan.entries) : empty_root());
  TRY(fill_and_enter(root.get(), plan, sources));
  TRY(furnish(furnishing, scratch, TRY(clone_binds(furnishing))));
  return rootfs ? Result<>() : seal(root.get());
}

Result<> build_root_from_template(int template_namespace, const FurnishPlan& furnishing) {
  TRY(check(setns(template_namespace, CLONE_NEWNS), "enter the template"));
  TRY(check_namespace(unshare(CLONE_NEWNS), "mnt"));
  std::vector<Detached> binds = TRY(clone_binds(furnishing));
  return furnish(furnishing, TRY(Scratch::make(furnishing)), binds);
}

}  // namespace brood::sandbox
