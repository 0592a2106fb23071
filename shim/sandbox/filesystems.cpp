#include "shim/sandbox/filesystems.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>

#include <algorithm>

#include "base/probe.h"
#include "base/text.h"
#include "shim/sandbox/namespaces.h"

namespace brood::sandbox {
namespace {

// fsconfig() takes no longer value, and the layers of an overlay soon add up to one.
bool is_too_long(const std::string& setting) { return setting.size() > 255; }

Result<Fd> mount_the_old_way(int root, const RootEntry& entry) {
  std::string source;
  std::vector<std::string> settings;
  for (std::string setting : entry.options.settings) {
    if (setting.starts_with("source=")) {
      source = setting.substr(setting.find('=') + 1);
      continue;
    }
    if (setting.find(',') != std::string::npos) setting.insert(setting.find('=') + 1, "\"") += '"';
    settings.push_back(std::move(setting));
  }
  std::string data = join(settings, ",");
  if (std::ssize(data) >= getpagesize()) return fail("the options are longer than a page");
  Fd target = TRY(make_mount_point(root, entry.target, Node::kFolder, entry.lookup));
  TRY(check(mount(source.c_str(), fmt::format("/proc/self/fd/{}", target.get()).c_str(),
                  entry.source.c_str(), 0, data.c_str()),
            "mount {}", entry.source));
  Fd tree = TRY(open_in_root(root, entry.target, O_PATH));
  TRY(change_mount(tree.get(), Reach::kTop, entry.options.attributes));
  return tree;
}

// For a user namespace that does not own the namespace which the file system would show.
Result<Fd> mount_unowned(int root, const RootEntry& entry, const Deputy& deputy, Error refusal) {
  if (Result<Fd> tree = deputy.ask(Errand::kMountJoined, entry)) {
    TRY(attach(tree->get(), root, entry.target, entry.lookup));
    return tree;
  }
  if (entry.source != "sysfs" || !entry.options.is_read_only()) return Failure(std::move(refusal));
  // The host's own will do, but a new one would not have shown its cgroups.
  uint64_t attributes = entry.options.attributes.restrictions() | MOUNT_ATTR_RDONLY;
  Fd tree = TRY(clone_tree(AT_FDCWD, "/sys", attributes));
  TRY(attach(tree.get(), root, entry.target, entry.lookup));
  Fd cover = TRY(make_empty_folder());
  TRY(attach(cover.get(), tree.get(), "/fs/cgroup"));
  return tree;
}

}  // namespace

bool is_filled_first(const RootEntry& entry) {
  return entry.kind == RootEntry::kFilesystem &&
         (entry.options.copy_up || !entry.inside.empty() || entry.sealing == Sealing::kLast);
}

Result<Fd> add_filesystem(int root, const RootEntry& entry, const Deputy& deputy) {
  std::vector<std::string> settings = entry.options.settings;
  Fd covered;
  if (entry.source == "tmpfs") {
    covered =
        TRY(if_present(open_in_root(root, entry.target, O_PATH | O_DIRECTORY))).value_or(Fd());
  } else if (std::ranges::any_of(settings, is_too_long)) {
    return mount_the_old_way(root, entry);
  }
  // Left to itself, a tmpfs would open a private folder to everyone.
  if (covered && !entry.options.has_setting("mode=")) {
    struct stat info {};
    TRY(check(fstat(covered.get(), &info), "stat"));
    settings.push_back(fmt::format("mode={:o}", info.st_mode & 07777));
  }

  uint64_t attributes = entry.options.attributes.value;
  if (is_filled_first(entry)) attributes &= ~MOUNT_ATTR_RDONLY;
  Result<Fd> made = new_filesystem(entry.source, settings, attributes);
  if (!made && made.error().code == EPERM && entry.number && !is_host_root()) {
    return mount_unowned(root, entry, deputy, made.error());
  }
  Fd tree = TRY(std::move(made));
  if (entry.options.copy_up && covered) {
    TRY(context(copy_up(covered.get(), tree.get()), "tmpcopyup"));
  }
  TRY(attach(tree.get(), root, entry.target, entry.lookup));
  return tree;
}

Result<Fd> remount(int root, const RootEntry& entry) {
  const MountOptions& options = entry.options;
  Fd target = TRY(open_in_root(root, entry.target, O_PATH));
  TRY(change_mount(target.get(), Reach::kTop, options.attributes));
  if (options.bind != Reach::kNone || options.settings.empty()) return target;
  if (TRY(is_on_filesystem(target.get(), CGROUP2_SUPER_MAGIC)) && is_in_hosts_cgroup_namespace()) {
    return fail("without a cgroup namespace, new options for cgroup2 would change the whole host");
  }
  Fd setup = TRY(own(fspick(target.get(), "", FSPICK_CLOEXEC | FSPICK_EMPTY_PATH), "remount"));
  TRY(configure_filesystem(setup.get(), entry.source, options.settings, FSCONFIG_CMD_RECONFIGURE));
  return target;
}

}  // namespace brood::sandbox
