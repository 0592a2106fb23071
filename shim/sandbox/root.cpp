#include "shim/sandbox/root.h"

#include <sys/stat.h>

#include "base/files.h"
#include "base/text.h"
#include "shim/sandbox/filesystems.h"
#include "shim/sandbox/namespaces.h"
#include "shim/sandbox/root_builder.h"
#include "shim/sandbox/scratch.h"

namespace brood::sandbox {
namespace {

Result<Fd> empty_root() { return new_filesystem("tmpfs", {"source=root", "mode=0755"}, kInert); }

// What the entries are written to. `scratch` holds it, if there is a rootfs.
Result<Fd> make_layer(const RootPlan& plan, const FurnishPlan& furnishing, Scratch& scratch) {
  Fd rootfs = plan.rootfs.empty() ? Fd() : TRY(open_file(plan.rootfs, O_PATH | O_DIRECTORY));
  scratch = TRY(Scratch::make(furnishing));
  return rootfs ? scratch.overlay(rootfs.get(), plan.entries) : empty_root();
}

Result<std::vector<PlacedMount>> copy_binds(int root, const FurnishPlan& plan) {
  std::vector<PlacedMount> binds;
  for (const std::string& path : plan.uncover) {
    Fd bind = TRY(open_in_root(root, path, O_PATH));
    Fd tree = TRY(context(clone_tree(bind.get(), "", 0), "{}", path));
    binds.push_back({std::move(tree), path});
  }
  return binds;
}

// What is not a process's own belongs to the whole host. Uid 0 owns it, and needs no capability to
// write to much of it, or to change its mode for everyone.
Result<> protect_proc(int root) {
  Fd proc = TRY(find_mount_point(root, "/proc", Lookup::kPlain));
  for (const std::string& name : TRY(list_directory(proc.get(), "."))) {
    struct stat info {};
    TRY(check(fstatat(proc.get(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW), "/proc/{}", name));
    if (S_ISLNK(info.st_mode) || to_number<pid_t>(name)) continue;
    TRY(cover_read_only(root, "/proc/" + name, Lookup::kPlain));
  }
  return {};
}

// In a user namespace, a /proc can be made only while another is in sight. That is the template's,
// or else the host's, so this comes before the pivot.
Result<> furnish(int root, const FurnishPlan& plan, const Scratch& scratch,
                 const std::vector<PlacedMount>& binds) {
  TRY(scratch.copy_accounts(root));
  TRY(scratch.attach_all(root));
  for (const RootEntry& entry : plan.filesystems) TRY(add_filesystem(root, entry, Deputy()));
  for (const PlacedMount& bind : binds)
    TRY(attach(bind.tree.get(), root, bind.target, Lookup::kPlain));
  return plan.protects_proc ? protect_proc(root) : Result<>();
}

}  // namespace

Result<> build_template(const RootPlan& plan) {
  RootBuilder root(plan);
  TRY(make_namespaces(CLONE_NEWNS));
  TRY(root.cut_off());
  TRY(root.open_new(empty_root));
  TRY(root.fill());
  TRY(root.seal());
  return root.pivot();
}

Result<> build_root(const RootPlan& plan, const FurnishPlan& furnishing) {
  RootBuilder root(plan);
  Scratch scratch;
  TRY(make_namespaces(CLONE_NEWNS));
  TRY(root.cut_off());
  TRY(root.open_new([&] { return make_layer(plan, furnishing, scratch); }));
  TRY(root.fill());
  std::vector<PlacedMount> binds = TRY(copy_binds(root.fd(), furnishing));
  TRY(furnish(root.fd(), furnishing, scratch, binds));
  TRY(root.seal());
  return root.pivot();
}

Result<> build_root_from_template(int template_namespace, const FurnishPlan& furnishing) {
  TRY(check(setns(template_namespace, CLONE_NEWNS), "enter the template"));
  TRY(make_namespaces(CLONE_NEWNS));
  Fd root = TRY(open_file("/", O_PATH | O_DIRECTORY));
  // Before scratch, which is staged over them.
  std::vector<PlacedMount> binds = TRY(copy_binds(root.get(), furnishing));
  Scratch scratch = TRY(Scratch::make(furnishing));
  return furnish(root.get(), furnishing, scratch, binds);
}

Result<> mount_own_proc(const FurnishPlan& furnishing) {
  Fd root = TRY(open_file("/", O_PATH | O_DIRECTORY));
  TRY(add_filesystem(root.get(), furnishing.filesystems.front(), Deputy()));
  return {};
}

}  // namespace brood::sandbox
