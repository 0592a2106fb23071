#include "shim/oci/mounts.h"

#include <linux/magic.h>
#include <linux/openat2.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <climits>

#include "base/files.h"
#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "shim/oci/errands.h"
#include "shim/oci/labels.h"
#include "shim/oci/namespaces.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {
namespace {

using Reach = Mount::Reach;

Result<> change(int mount, mount_attr how, bool recursive, std::string_view what) {
  TRY(check(
      mount_setattr(mount, "", AT_EMPTY_PATH | (recursive ? AT_RECURSIVE : 0), &how, sizeof how),
      "{}", what));
  return {};
}

Result<> set_attributes(int mount, Attributes attributes, bool recursive) {
  if (attributes.mask == 0) return {};
  return change(mount, {.attr_set = attributes.value, .attr_clr = attributes.mask}, recursive,
                "apply the options");
}

bool has_setting(const Mount& mount, std::string_view start) {
  return std::ranges::any_of(mount.settings,
                             [&](const std::string& each) { return each.starts_with(start); });
}

bool is_one_of(std::string_view type, std::initializer_list<std::string_view> types) {
  return std::ranges::count(types, type) > 0;
}

// fsconfig() takes no longer value, and the layers of an overlay soon add up to one.
bool is_too_long(const std::string& setting) { return setting.size() > 255; }

Result<Fd> mount_the_old_way(int root, const Mount& mount, Words settings) {
  std::erase(settings, "source=" + mount.source);
  for (std::string& setting : settings) {
    if (setting.find(',') != std::string::npos) setting.insert(setting.find('=') + 1, "\"") += '"';
  }
  std::string data = join(settings, ",");
  if (std::ssize(data) >= getpagesize()) return fail("the options are longer than a page");
  Fd target = TRY(sandbox::make_in_root(root, mount.destination, sandbox::Node::kFolder));
  TRY(check(::mount(mount.source.c_str(), fmt::format("/proc/self/fd/{}", target.get()).c_str(),
                    mount.type.c_str(), 0, data.c_str()),
            "mount {}", mount.type));
  Fd tree = TRY(sandbox::open_in_root(root, mount.destination, O_PATH));
  TRY(set_attributes(tree.get(), mount.attributes, false));
  return tree;
}

Result<Fd> bind_from(const std::string& source, int root, const std::string& target,
                     const Mount& mount) {
  Fd tree = TRY(sandbox::clone_tree(AT_FDCWD, source, mount.attributes.value & ~MOUNT_ATTR__ATIME));
  TRY(sandbox::attach(tree.get(), root, target));
  return tree;
}

// For a user namespace that does not own the namespace which the file system would show.
Result<Fd> mount_unowned(const Site& site, const Mount& mount, Error refusal) {
  if (Result<Fd> tree = ask(site.runtime, Errand::kMountJoined, mount.index)) {
    TRY(sandbox::attach(tree->get(), site.root, mount.destination));
    return tree;
  }
  if (mount.type != "sysfs" || !mount.is_read_only()) return Failure(std::move(refusal));
  // The host's own will do, but a new one would not have shown its cgroups.
  Mount read_only = mount;
  read_only.attributes.value |= MOUNT_ATTR_RDONLY;
  Fd tree = TRY(bind_from("/sys", site.root, mount.destination, read_only));
  Fd cover = TRY(make_empty_folder());
  TRY(sandbox::attach(cover.get(), tree.get(), "/fs/cgroup"));
  return tree;
}

Result<Fd> mount_filesystem(const Site& site, const Mount& mount, bool stay_writable) {
  int root = site.root;
  const Config& config = site.config;
  Words settings = mount.settings;
  if (!mount.source.empty()) settings.push_back("source=" + mount.source);
  uint64_t attributes = mount.attributes.value;
  bool read_only = (attributes & MOUNT_ATTR_RDONLY) != 0;
  bool is_kernels = is_one_of(mount.type, {"proc", "sysfs", "mqueue", "cgroup", "cgroup2"});
  if (!is_kernels && !config.mount_label.empty() && !has_setting(mount, "context=") &&
      TRY(selinux_is_on())) {
    settings.push_back("context=" + config.mount_label);
  }
  // Masked and read-only paths are named on the understanding that these are where they are said
  // to be.
  if (is_one_of(mount.type, {"proc", "sysfs"})) {
    Result<Fd> plain = sandbox::open_in_root(root, mount.destination, O_PATH, RESOLVE_NO_SYMLINKS);
    if (!plain && plain.error().code == ELOOP) return fail("{} cannot go on a symlink", mount.type);
    TRY(if_present(std::move(plain)));
  }

  Fd covered;
  if (mount.type == "tmpfs") {
    covered = TRY(if_present(sandbox::open_in_root(root, mount.destination, O_PATH | O_DIRECTORY)))
                  .value_or(Fd());
    if (covered && !has_setting(mount, "mode=")) {
      struct stat info {};
      TRY(check(fstat(covered.get(), &info), "stat"));
      settings.push_back(fmt::format("mode={:o}", info.st_mode & 07777));
    }
    attributes &= ~MOUNT_ATTR_RDONLY;
  } else if (read_only && !is_kernels) {
    settings.emplace_back("ro");  // or the file system would still write to its device
  }
  if (mount.type != "tmpfs" && std::ranges::any_of(settings, is_too_long)) {
    return mount_the_old_way(root, mount, settings);
  }
  Result<Fd> made = sandbox::new_filesystem(mount.type, settings, attributes);
  if (!made && made.error().code == EPERM && is_kernels && !is_host_root()) {
    return mount_unowned(site, mount, made.error());
  }
  Fd tree = TRY(std::move(made));
  if (mount.copy_up && covered) TRY(context(copy_up(covered.get(), tree.get()), "tmpcopyup"));
  if (mount.type == "tmpfs" && read_only && !stay_writable) TRY(make_read_only(tree.get()));
  TRY(sandbox::attach(tree.get(), root, mount.destination));
  return tree;
}

// There, each mount or remount of cgroup2 replaces nsdelegate and its kin for the whole host.
bool is_in_initial_cgroup_namespace() {
  constexpr ino_t kInitialCgroupNamespace = 0xEFFFFFFB;
  struct stat info {};
  return stat("/proc/self/ns/cgroup", &info) < 0 || info.st_ino == kInitialCgroupNamespace;
}

// Has the kernel read the options, and mounts nothing.
Result<> check_cgroup2_options(const Words& settings) {
  if (settings.empty()) return {};
  Fd setup = TRY(own(fsopen("cgroup2", FSOPEN_CLOEXEC), "mount cgroup2"));
  for (const std::string& setting : settings) {
    TRY(check(fsconfig(setup.get(), FSCONFIG_SET_FLAG, setting.c_str(), nullptr, 0),
              "cgroup2 option '{}'", printable(setting)));
  }
  return {};
}

// Only a cgroup namespace has a new mount to show. Without one, the runtime's own mount will do.
Result<Fd> mount_unified(const Site& site, Mount mount) {
  mount.type = "cgroup2";
  bool may_mount = !is_in_initial_cgroup_namespace();
  if (!may_mount || (site.config.namespaces.listed & CLONE_NEWCGROUP) == 0) {
    for (const char* name : {".", "unified"}) {
      std::string source = join_path(cgroups::kMountPoint, name);
      if (!TRY(is_on_filesystem(source, CGROUP2_SUPER_MAGIC))) continue;
      TRY(check_cgroup2_options(mount.settings));
      return bind_from(source, site.root, mount.destination, mount);
    }
  }
  if (may_mount) return mount_filesystem(site, mount, false);
  return fail("cgroup2 needs a cgroup namespace, since the host has none under {} to bind",
              cgroups::kMountPoint);
}

// The type "cgroup" stands for whatever the host has under /sys/fs/cgroup.
Result<Fd> mount_cgroups(const Site& site, const Mount& mount) {
  const cgroups::ContainerGroup& group = site.group;
  if (group.places.empty() || group.is_v2()) {
    if (TRY(cgroups::host_is_v2())) return mount_unified(site, mount);
    return bind_from(cgroups::kMountPoint, site.root, mount.destination, mount);
  }
  Mount frame{.destination = mount.destination, .type = "tmpfs", .source = "tmpfs"};
  frame.attributes = mount.attributes;
  frame.settings = {"mode=755"};
  Fd top = TRY(mount_filesystem(site, frame, true));
  for (const cgroups::Place& place : group.places) {
    std::string name = name_of(place.mount);
    TRY(bind_from(place.path, top.get(), "/" + name, mount));
    for (std::string_view alias : split(name, ',')) {
      if (alias == name) continue;
      TRY(check(symlinkat(name.c_str(), top.get(), std::string(alias).c_str()), "link {}", alias));
    }
  }
  if ((mount.attributes.value & MOUNT_ATTR_RDONLY) != 0) TRY(make_read_only(top.get()));
  return top;
}

Result<Fd> remount(int root, const Mount& mount) {
  Fd target = TRY(sandbox::open_in_root(root, mount.destination, O_PATH));
  TRY(set_attributes(target.get(), mount.attributes, false));
  if (mount.is_bind() || mount.settings.empty()) return target;
  if (TRY(is_on_filesystem(target.get(), CGROUP2_SUPER_MAGIC)) &&
      is_in_initial_cgroup_namespace()) {
    return fail("without a cgroup namespace, new options for cgroup2 would change the whole host");
  }
  Fd setup = TRY(own(fspick(target.get(), "", FSPICK_CLOEXEC | FSPICK_EMPTY_PATH), "remount"));
  TRY(sandbox::configure_filesystem(setup.get(), mount.type, mount.settings,
                                    FSCONFIG_CMD_RECONFIGURE));
  return target;
}

// All but "ro", so that the caller can still tell whether the source itself is read-only.
Result<Fd> clone_with_options(int source, const Mount& mount) {
  unsigned flags = OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_EMPTY_PATH |
                   (mount.bind == Reach::kWholeTree ? AT_RECURSIVE : 0);
  Fd tree = TRY(own(open_tree(source, "", flags), "bind {}", mount.source));
  constexpr uint64_t kOthers = ~uint64_t{MOUNT_ATTR_RDONLY};
  TRY(set_attributes(tree.get(),
                     {mount.attributes.mask & kOthers, mount.attributes.value & kOthers}, false));
  return tree;
}

// The target of a symlink, or nothing for any other file.
std::optional<std::string> link_text(int folder, const std::string& name) {
  std::string text(PATH_MAX, '\0');
  ssize_t size = readlinkat(folder, name.c_str(), text.data(), text.size());
  return size < 0 ? std::nullopt : std::optional(text.substr(0, size));
}

Result<> copy_link(int root, const std::string& path, const std::string& text) {
  Fd folder = TRY(sandbox::make_in_root(root, parent_of(path), sandbox::Node::kFolder));
  if (link_text(folder.get(), name_of(path)) == text) return {};
  TRY(check(symlinkat(text.c_str(), folder.get(), name_of(path).c_str()), "copy the symlink"));
  return {};
}

Result<Fd> make_without_following(int root, const std::string& path, sandbox::Node node) {
  std::optional<Fd> found = TRY(if_present(sandbox::open_in_root(root, path, O_PATH | O_NOFOLLOW)));
  return found ? std::move(*found) : sandbox::make_in_root(root, path, node);
}

Result<Fd> bind(int root, const Mount& mount, int source) {
  Fd tree = TRY(duplicate(source));
  if (auto text = mount.copies_link ? link_text(source, "") : std::nullopt) {
    TRY(copy_link(root, mount.destination, *text));
    return tree;
  }
  if ((mount.attributes.value & MOUNT_ATTR_RDONLY) != 0) TRY(make_read_only(tree.get()));
  TRY(mount.follows_destination
          ? sandbox::attach(tree.get(), root, mount.destination)
          : sandbox::attach(tree.get(), root, mount.destination, make_without_following));
  return tree;
}

}  // namespace

Result<Fd> clone_source(const Mount& mount, const RuntimeChannel& runtime) {
  Result<Fd> found =
      find_on_host(mount.source, runtime, Errand::kFindSource, mount.index, mount.follows_source);
  if (!found) return Failure(Error{"bind " + found.error().message, found.error().code});
  Result<Fd> tree = clone_with_options(found->get(), mount);
  if (!tree && !is_host_root()) {
    if (Result<Fd> other = ask(runtime, Errand::kCloneSource, mount.index)) tree = std::move(other);
  }
  if (tree && mount.idmap != Reach::kNone)
    TRY(ask(runtime, Errand::kMapIds, mount.index, tree->get()));
  return tree;
}

Result<Fd> clone_unlocked(const Config& config, const Mount& mount) {
  Fd source = TRY(open_file(mount.source, O_PATH | (mount.follows_source ? 0 : O_NOFOLLOW)));
  if (mount.idmap == Reach::kNone &&
      (mount.bind == Reach::kWholeTree || !is_writable(source.get()))) {
    return fail_code(EPERM, "bind {}", mount.source);
  }
  Fd tree = TRY(clone_with_options(source.get(), mount));
  if (!propagates_out(config, mount)) TRY(set_propagation(tree.get(), MS_SLAVE | MS_REC));
  return tree;
}

Result<> set_id_maps(int tree, const Mount& mount, int user_namespace) {
  return change(tree,
                {.attr_set = MOUNT_ATTR_IDMAP, .userns_fd = static_cast<uint64_t>(user_namespace)},
                mount.idmap == Reach::kWholeTree, "map the ids of " + mount.source);
}

bool propagates_out(const Config& config, const Mount& mount) {
  return (config.root_propagation & MS_SHARED) != 0 && mount.has_source() &&
         !mount.propagation.empty() && (mount.propagation.back() & MS_SHARED) != 0;
}

Result<Fd> add_mount(const Site& site, const Mount& mount, int source, bool stay_writable) {
  bool is_cgroups = mount.type == "cgroup" && mount.settings.empty();
  Fd tree = TRY(mount.remount             ? remount(site.root, mount)
                : mount.is_bind()         ? bind(site.root, mount, source)
                : mount.type == "cgroup2" ? mount_unified(site, mount)
                : is_cgroups              ? mount_cgroups(site, mount)
                                          : mount_filesystem(site, mount, stay_writable));
  TRY(set_attributes(tree.get(), mount.recursive_attributes, true));
  for (int type : mount.propagation) TRY(set_propagation(tree.get(), type));
  return tree;
}

bool is_writable(int mount) {
  struct statvfs info {};
  return fstatvfs(mount, &info) == 0 && (info.f_flag & ST_RDONLY) == 0;
}

Result<> make_read_only(int mount) {
  return change(mount, {.attr_set = MOUNT_ATTR_RDONLY}, false, "make it read-only");
}

Result<> make_writable(int mount) {
  return change(mount, {.attr_clr = MOUNT_ATTR_RDONLY}, false, "make it writable");
}

Result<Fd> make_empty_folder() {
  return sandbox::new_filesystem("tmpfs", {"source=tmpfs", "mode=755", "ro"}, MOUNT_ATTR_RDONLY);
}

Result<> set_propagation(int mount, int type) {
  return change(mount, {.propagation = static_cast<uint64_t>(type & ~MS_REC)}, (type & MS_REC) != 0,
                "set the propagation");
}

}  // namespace brood::oci
