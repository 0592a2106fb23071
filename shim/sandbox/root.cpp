#include "shim/sandbox/root.h"

#include <linux/openat2.h>
#include <sched.h>
#include <sys/stat.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/mounts.h"
#include "shim/sandbox/scratch.h"

namespace brood::sandbox {
namespace {

Result<Fd> open_root() { return open_file("/", O_PATH | O_DIRECTORY); }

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

// The mount point of an operator's bind.
Result<Fd> make_below_root(int root, const std::string& path, Node node) {
  // A file takes the place of a link, such as /etc/localtime, and not of what that points to.
  if (node == Node::kFile) {
    if (Result<Fd> itself = open_in_root(root, path, O_PATH | O_NOFOLLOW)) {
      Result<Fd> folder = open_in_root(root, path, O_PATH | O_DIRECTORY);
      return folder ? std::move(folder) : std::move(itself);  // attach() refuses a folder
    }
  }
  // A symlink could put a bind on top of the root, where it would hide all that Brood has made.
  Fd found = TRY(make_in_root(root, path, node));
  struct statx top {};
  struct statx place {};
  TRY(check(statx(root, "", AT_EMPTY_PATH, STATX_INO | STATX_MNT_ID, &top), "stat the root"));
  TRY(check(statx(found.get(), "", AT_EMPTY_PATH, STATX_INO | STATX_MNT_ID, &place), "stat it"));
  if (place.stx_mnt_id == top.stx_mnt_id && place.stx_ino == top.stx_ino) {
    return fail("it leads to the root itself");
  }
  return found;
}

Result<> add_entry(int root, const RootEntry& entry, int source) {
  if (entry.follows_symlinks) return attach(source, root, entry.target, make_below_root);
  remove_own_symlink(root, entry.target);
  if (entry.kind == RootEntry::kBind || entry.kind == RootEntry::kFilesystem) {
    return attach(source, root, entry.target, make_plain_path);
  }
  if (entry.kind == RootEntry::kFolder || entry.kind == RootEntry::kLinks) {
    Fd folder = TRY(make_plain_path(root, entry.target, Node::kFolder));
    for (const std::string& name : entry.settings) {
      TRY(check(symlinkat(join_path(entry.source, name).c_str(), folder.get(), name.c_str()),
                "make {}/{}", entry.target, name));
    }
    return {};
  }
  Fd parent = TRY(make_plain_path(root, parent_of(entry.target), Node::kFolder));
  std::string name = name_of(entry.target);
  unlinkat(parent.get(), name.c_str(), 0);  // a rootfs may have its own here
  if (entry.kind == RootEntry::kSymlink) {
    TRY(check(symlinkat(entry.source.c_str(), parent.get(), name.c_str()), "make {}",
              entry.target));
    return {};
  }
  Fd file = TRY(open_at(parent.get(), name, O_WRONLY | O_CREAT | O_EXCL, 0644));
  std::string content = entry.kind == RootEntry::kCopy ? TRY(read_all(source)) : entry.source;
  return context(write_all(file.get(), content), "{}", entry.target);
}

Result<std::vector<Fd>> open_sources(const std::vector<RootEntry>& entries) {
  std::vector<Fd> sources;
  sources.reserve(entries.size());
  for (const RootEntry& entry : entries) sources.push_back(TRY(open_source(entry)));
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
    Fd bind = TRY(open_in_root(TRY(open_root()).get(), path, O_PATH));
    Fd tree = TRY(context(clone_tree(bind.get(), "", 0), "{}", path));
    binds.push_back({std::move(tree), path});
  }
  return binds;
}

// What is not a process's own belongs to the whole host. Uid 0 owns it, and needs no capability to
// write to much of it, or to change its mode for everyone.
Result<> protect_proc(int root) {
  Fd proc = TRY(open_plain_path("/proc", O_PATH | O_DIRECTORY));
  for (const std::string& name : TRY(list_directory(proc.get(), "."))) {
    struct stat info {};
    TRY(check(fstatat(proc.get(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW), "/proc/{}", name));
    if (S_ISLNK(info.st_mode) || to_number<pid_t>(name)) continue;
    Fd tree = TRY(clone_tree(proc.get(), name, MOUNT_ATTR_RDONLY));
    TRY(attach(tree.get(), root, "/proc/" + name, make_plain_path));
  }
  return {};
}

// Runs inside the root.
Result<> furnish(const FurnishPlan& plan, const Scratch& scratch,
                 const std::vector<Fd>& filesystems, const std::vector<Detached>& binds) {
  Fd root = TRY(open_root());
  TRY(scratch.copy_accounts(root.get()));
  TRY(scratch.attach_all(root.get()));
  for (size_t i = 0; i < filesystems.size(); ++i) {
    TRY(attach(filesystems[i].get(), root.get(), plan.filesystems[i].target, make_plain_path));
  }
  for (const Detached& bind : binds) {
    TRY(attach(bind.tree.get(), root.get(), bind.target, make_plain_path));
  }
  return plan.protects_proc ? protect_proc(root.get()) : Result<>();
}

}  // namespace

Result<> build_template(const RootPlan& plan) {
  TRY(unshare_mounts());
  std::vector<Fd> sources = TRY(open_sources(plan.entries));
  Fd root = TRY(empty_root());
  TRY(fill_and_enter(root.get(), plan, sources));
  return seal(root.get());
}

Result<> build_root(const RootPlan& plan, const FurnishPlan& furnishing) {
  TRY(unshare_mounts());
  std::vector<Fd> sources = TRY(open_sources(plan.entries));
  // In a user namespace, a /proc can be made only while another is in sight.
  std::vector<Fd> filesystems = TRY(open_sources(furnishing.filesystems));
  Fd rootfs;
  if (!plan.rootfs.empty()) rootfs = TRY(open_file(plan.rootfs, O_PATH | O_DIRECTORY));
  Scratch scratch = TRY(Scratch::make(furnishing));
  Fd root = TRY(rootfs ? scratch.overlay(rootfs.get(), plan.entries) : empty_root());
  TRY(fill_and_enter(root.get(), plan, sources));
  TRY(furnish(furnishing, scratch, filesystems, TRY(clone_binds(furnishing))));
  return rootfs ? Result<>() : seal(root.get());
}

Result<> build_root_from_template(int template_namespace, const FurnishPlan& furnishing) {
  TRY(check(setns(template_namespace, CLONE_NEWNS), "enter the template"));
  TRY(check_namespace(unshare(CLONE_NEWNS), "mnt"));
  std::vector<Detached> binds = TRY(clone_binds(furnishing));
  std::vector<Fd> filesystems = TRY(open_sources(furnishing.filesystems));
  return furnish(furnishing, TRY(Scratch::make(furnishing)), filesystems, binds);
}

Result<> mount_own_proc(const FurnishPlan& furnishing) {
  const RootEntry& proc = furnishing.filesystems.front();
  return add_entry(TRY(open_root()).get(), proc, TRY(open_source(proc)).get());
}

}  // namespace brood::sandbox
