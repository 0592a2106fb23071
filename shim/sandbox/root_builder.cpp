#include "shim/sandbox/root_builder.h"

#include <sched.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "shim/sandbox/binds.h"
#include "shim/sandbox/devices.h"
#include "shim/sandbox/filesystems.h"
#include "shim/sandbox/pivot.h"
#include "shim/sandbox/scratch.h"

namespace brood::sandbox {
namespace {

template <class T>
Result<T> named(const RootEntry& entry, Result<T> result) {
  return entry.name.empty() ? std::move(result) : context(std::move(result), "{}", entry.name);
}

Result<> add_folder(int root, const RootEntry& entry) {
  Fd folder = TRY(make_in_root(root, entry.target, Node::kFolder, entry.lookup));
  for (const std::string& name : entry.links) {
    TRY(check(symlinkat(join_path(entry.source, name).c_str(), folder.get(), name.c_str()),
              "make {}/{}", entry.target, name));
  }
  return {};
}

// A symlink or a small file. It `replaces` what an image has there only in a throwaway layer.
Result<> add_file(int root, const RootEntry& entry, int original, bool replaces) {
  Fd parent = TRY(make_in_root(root, parent_of(entry.target), Node::kFolder, entry.lookup));
  std::string name = name_of(entry.target);
  if (replaces) unlinkat(parent.get(), name.c_str(), 0);
  if (entry.kind == RootEntry::kSymlink) {
    if (symlinkat(entry.source.c_str(), parent.get(), name.c_str()) == 0) return {};
    return errno == EEXIST && !replaces ? Result<>() : fail_errno("make {}", entry.target);
  }
  Fd file = TRY(open_at(parent.get(), name, O_WRONLY | O_CREAT | O_EXCL, 0644));
  std::string content = entry.kind == RootEntry::kCopy ? TRY(read_all(original)) : entry.source;
  return context(write_all(file.get(), content), "{}", entry.target);
}

// Mounts what `make` returns for `path` on top of it, if it exists.
template <class Make>
Result<> cover(int root, const std::string& path, Lookup lookup, Make make) {
  std::optional<Fd> target = TRY(if_present(find_mount_point(root, path, lookup)));
  if (!target) return {};
  Fd tree = TRY(context(make(target->get()), "{}", path));
  return mount_over(tree.get(), target->get(), path);
}

// The host's /dev/null, since the sandbox's could be a symlink to anything.
Result<Fd> make_mask(int target, Fd& empty_folder) {
  struct stat info {};
  TRY(check(fstat(target, &info), "stat"));
  if (!S_ISDIR(info.st_mode)) return clone_tree(AT_FDCWD, "/dev/null", MOUNT_ATTR_RDONLY);
  if (empty_folder) return context(copy_mount(empty_folder.get(), "", Reach::kTop), "copy a mask");
  empty_folder = TRY(make_empty_folder());
  return duplicate(empty_folder.get());
}

bool leads_to(int root, const PlacedMount& mount) {
  Result<Fd> found = open_in_root(root, mount.target, O_PATH);
  return found && is_same_place(found->get(), mount.tree.get()) == true;
}

}  // namespace

RootEntry bind_entry(const std::string& source, const std::string& target, uint64_t attributes,
                     Lookup lookup) {
  MountOptions options{.recursive_attributes = {attributes, attributes}, .bind = Reach::kWholeTree};
  return {RootEntry::kBind, target, source, options, lookup};
}

Result<> cover_read_only(int root, const std::string& path, Lookup lookup) {
  return cover(root, path, lookup,
               [](int target) { return clone_tree(target, "", MOUNT_ATTR_RDONLY); });
}

Result<> RootBuilder::cut_off() {
  sources_.resize(plan_.entries.size());
  // A copy that is made before the cut stays a peer of the host's mount.
  TRY(take_sources([](const RootEntry& entry) { return entry.tie == Tie::kBothWays; }));
  return stop_propagation((plan_.propagation & MS_PRIVATE) != 0 ? MS_PRIVATE : MS_SLAVE);
}

Result<> RootBuilder::open_new(const std::function<Result<Fd>()>& make) {
  TRY(take_sources([](const RootEntry&) { return true; }));
  root_ = TRY(make());
  return stage(fd());
}

// The sources are taken one by one, since each may be the target of an earlier entry.
Result<> RootBuilder::open_in_place() {
  Fd folder = TRY(find_on_host(plan_.rootfs, true,
                               [&](int root) { return deputy_.ask(Errand::kFindRoot, root); }));
  struct stat info {};
  TRY(check(fstat(folder.get(), &info), "{}", plan_.rootfs));
  if (!S_ISDIR(info.st_mode)) return fail_code(ENOTDIR, "{}", plan_.rootfs);
  root_ = TRY(context(copy_mount(folder.get(), "", Reach::kWholeTree), "bind {}", plan_.rootfs));
  return mount_over(fd(), folder.get(), plan_.rootfs);
}

Result<> RootBuilder::fill() {
  for (size_t i = 0; i < plan_.entries.size(); ++i) {
    TRY(named(plan_.entries[i], add(plan_.entries[i], std::move(sources_[i]))));
  }
  return {};
}

Result<> RootBuilder::seal() {
  for (const RootEntry& entry : plan_.covers) TRY(named(entry, add(entry, Fd())));
  for (const PlacedMount& mount : unsealed_) {
    TRY(context(make_read_only(mount.tree.get()), "{}", mount.target));
  }
  if (!plan_.rootfs.empty() && !plan_.read_only) return {};
  return context(make_read_only(fd()), "seal the root");
}

Result<> RootBuilder::pivot() {
  TRY(pivot_into(fd()));
  return set_root_propagation();
}

Result<> RootBuilder::move_over_host_root() {
  TRY(move_to_top(fd()));
  return set_root_propagation();
}

Result<> RootBuilder::carry_into(int mount_namespace) {
  Fd copy = TRY(context(copy_mount(fd(), "", Reach::kWholeTree), "copy the root"));
  TRY(context(deputy_.ask(Errand::kHoldRoot, copy.get()), "hold the root"));
  TRY(check(setns(mount_namespace, CLONE_NEWNS), "join the mount namespace"));
  return change_root(copy.get());
}

Result<> RootBuilder::take_sources(bool (*is_wanted)(const RootEntry&)) {
  for (size_t i = 0; i < sources_.size(); ++i) {
    const RootEntry& entry = plan_.entries[i];
    if (!sources_[i] && is_wanted(entry)) sources_[i] = TRY(named(entry, take_source(entry)));
  }
  return {};
}

// Whatever the entry takes from the host.
Result<Fd> RootBuilder::take_source(const RootEntry& entry) const {
  if (entry.kind == RootEntry::kBind) return copy_source(entry, deputy_);
  return entry.kind == RootEntry::kCopy ? open_file(entry.source, O_RDONLY) : Fd();
}

Result<> RootBuilder::add(const RootEntry& entry, Fd file) {
  if (!file) file = TRY(take_source(entry));
  // What the host has mounted read-only is never opened up.
  bool is_openable =
      entry.sealing == Sealing::kButForMountPoints && (!file || is_writable(file.get()));
  if (!plan_.in_place && entry.lookup == Lookup::kPlain) remove_own_symlink(fd(), entry.target);

  Result<> placed = place(fd(), entry, file);
  if (!entry.is_mount()) return placed;
  if (!placed && placed.error().code == EROFS) {
    placed = place_in_sealed_mount(entry, file, placed.error());
  }
  TRY(std::move(placed));
  if (entry.target == "/") root_ = TRY(duplicate(file.get()));
  if (is_openable || entry.sealing == Sealing::kLast) {
    (is_openable ? openable_ : unsealed_).push_back({std::move(file), entry.target});
  }
  return {};
}

// `file` is the entry's source, if it has one. For a mount, it is afterwards that mount.
Result<> RootBuilder::place(int root, const RootEntry& entry, Fd& file) {
  switch (entry.kind) {
    case RootEntry::kBind:
      TRY(add_bind(root, entry, file.get()));
      return finish_mount(entry, file.get());
    case RootEntry::kFilesystem:
      file = TRY(add_filesystem(root, entry, deputy_));
      return finish_mount(entry, file.get());
    case RootEntry::kRemount:
      file = TRY(remount(root, entry));
      return finish_mount(entry, file.get());
    case RootEntry::kDevice:
      return add_device(root, entry, deputy_);
    case RootEntry::kCopy:
    case RootEntry::kText:
    case RootEntry::kSymlink:
      return add_file(root, entry, file.get(), !plan_.in_place);
    case RootEntry::kFolder:
    case RootEntry::kLinks:
      return add_folder(root, entry);
    case RootEntry::kReadOnly:
      return cover_read_only(root, entry.target, entry.lookup);
    case RootEntry::kMask:
      return cover(root, entry.target, entry.lookup,
                   [&](int target) { return make_mask(target, empty_folder_); });
  }
  return fail("an entry of the root is of no known kind");
}

// The outer mount is writable only while a mount point is made that the plan itself puts there, and
// only if its own target still leads to it. So no symlink of an image's can have anything made in a
// read-only volume.
Result<> RootBuilder::place_in_sealed_mount(const RootEntry& entry, Fd& file, Error refusal) {
  auto outer = std::find_if(openable_.rbegin(), openable_.rend(),
                            [&](const PlacedMount& each) { return entry.is_inside(each.target); });
  if (outer == openable_.rend() || !leads_to(fd(), *outer)) return Failure(std::move(refusal));
  TRY(change_mount(outer->tree.get(), Reach::kTop, {.mask = MOUNT_ATTR_RDONLY}));
  TRY(place(fd(), entry, file));
  return make_read_only(outer->tree.get());
}

Result<> RootBuilder::finish_mount(const RootEntry& entry, int tree) {
  const MountOptions& options = entry.options;
  for (const RootEntry& inner : entry.inside) {
    Fd file = TRY(take_source(inner));
    TRY(place(tree, inner, file));
  }
  if (is_filled_first(entry) && options.attributes.is_read_only() &&
      entry.sealing != Sealing::kLast) {
    TRY(make_read_only(tree));
  }
  // A bind has had these before it was attached.
  if (entry.kind != RootEntry::kBind) {
    TRY(change_mount(tree, Reach::kWholeTree, options.recursive_attributes));
  }
  for (int type : options.propagation) TRY(set_propagation(tree, type));
  return {};
}

// pivot_root() refuses a root that is shared, so this comes after it.
Result<> RootBuilder::set_root_propagation() const {
  if ((plan_.propagation & (MS_SHARED | MS_UNBINDABLE)) == 0) return {};
  return context(set_propagation(fd(), plan_.propagation), "the root");
}

}  // namespace brood::sandbox
