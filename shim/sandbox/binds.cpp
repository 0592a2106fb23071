#include "shim/sandbox/binds.h"

#include "base/files.h"
#include "base/paths.h"
#include "shim/sandbox/namespaces.h"

namespace brood::sandbox {
namespace {

Result<Fd> copy_with_options(int dir, const std::string& path, const RootEntry& entry) {
  Fd tree = TRY(context(copy_mount(dir, path, entry.options.bind), "bind {}", entry.source));
  TRY(change_mount(tree.get(), Reach::kTop, entry.options.attributes.without(MOUNT_ATTR_RDONLY)));
  return tree;
}

Result<> copy_link(int root, const std::string& path, const std::string& text) {
  Fd folder = TRY(make_in_root(root, parent_of(path), Node::kFolder));
  if (link_text(folder.get(), name_of(path)) == text) return {};
  TRY(check(symlinkat(text.c_str(), folder.get(), name_of(path).c_str()), "copy the symlink"));
  return {};
}

}  // namespace

// From the caller's root, so that a copy of the mount keeps the flags that the kernel has locked
// against the user namespace. A copy from the deputy's namespace could be made writable.
Result<Fd> find_on_host(const std::string& path, bool follows,
                        const std::function<Result<Fd>(int root)>& find) {
  unsigned flags = OPEN_TREE_CLOEXEC | (follows ? 0 : AT_SYMLINK_NOFOLLOW);
  // Unlike open() with O_PATH, this sets off an automount.
  Result<Fd> found = own(open_tree(AT_FDCWD, path.c_str(), flags), "{}", path);
  if (found || found.error().code != EACCES) return found;
  Fd root = TRY(open_file("/", O_PATH));
  return find(root.get());
}

Result<Fd> copy_source(const RootEntry& entry, const Deputy& deputy) {
  if (!entry.number) return copy_with_options(AT_FDCWD, entry.source, entry);
  Result<Fd> found = find_on_host(entry.source, entry.options.follows_source, [&](int root) {
    return deputy.ask(Errand::kFindSource, entry, root);
  });
  if (!found) return Failure(Error{"bind " + found.error().message, found.error().code});
  Result<Fd> tree = copy_with_options(found->get(), "", entry);
  if (!tree && !is_host_root()) {
    if (Result<Fd> other = deputy.ask(Errand::kCopySource, entry)) tree = std::move(other);
  }
  if (tree && entry.options.idmap != Reach::kNone) {
    TRY(deputy.ask(Errand::kMapIds, entry, tree->get()));
  }
  return tree;
}

Result<Fd> copy_source_unlocked(const RootEntry& entry) {
  const MountOptions& options = entry.options;
  Fd source = TRY(open_file(entry.source, O_PATH | (options.follows_source ? 0 : O_NOFOLLOW)));
  if (options.idmap == Reach::kNone &&
      (options.bind == Reach::kWholeTree || !is_writable(source.get()))) {
    return fail_code(EPERM, "bind {}", entry.source);
  }
  Fd tree = TRY(copy_with_options(source.get(), "", entry));
  if (entry.tie != Tie::kBothWays) TRY(set_propagation(tree.get(), MS_SLAVE | MS_REC));
  return tree;
}

Result<> add_bind(int root, const RootEntry& entry, int copy) {
  const MountOptions& options = entry.options;
  if (auto text = options.copies_link ? link_text(copy, "") : std::nullopt) {
    return copy_link(root, entry.target, *text);
  }
  if (options.attributes.is_read_only()) TRY(make_read_only(copy));
  TRY(change_mount(copy, Reach::kWholeTree, options.recursive_attributes,
                   entry.tie == Tie::kNone ? MS_PRIVATE : 0));
  return attach(copy, root, entry.target, entry.lookup);
}

}  // namespace brood::sandbox
