#include "shim/oci/host_mounts.h"

#include <linux/magic.h>

#include "base/paths.h"
#include "base/probe.h"
#include "base/text.h"
#include "shim/sandbox/labels.h"

namespace brood::oci {
namespace {

// What the configuration asks of the file system itself, as against what reading it has added.
Words own_settings(const RootEntry& mount) {
  Words settings = mount.options.settings;
  std::erase_if(settings, [](const std::string& each) { return each.starts_with("source="); });
  return settings;
}

// A bind of the host's `source`, with the mount's restrictions on all of it.
RootEntry as_bind(const RootEntry& mount, const std::string& source) {
  RootEntry bind = sandbox::bind_entry(source, mount.target,
                                       mount.options.attributes.restrictions(), mount.lookup);
  sandbox::Attributes& attributes = bind.options.recursive_attributes;
  attributes = attributes.then(mount.options.recursive_attributes);
  bind.options.propagation = mount.options.propagation;
  bind.name = mount.name;
  return bind;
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
Result<RootEntry> unified_mount(RootEntry mount, const Config& config) {
  mount.source = "cgroup2";
  bool may_mount = !sandbox::is_in_hosts_cgroup_namespace();
  if (!may_mount || (config.namespaces.listed & CLONE_NEWCGROUP) == 0) {
    for (const char* name : {".", "unified"}) {
      std::string source = join_path(cgroups::kMountPoint, name);
      if (!TRY(is_on_filesystem(source, CGROUP2_SUPER_MAGIC))) continue;
      TRY(check_cgroup2_options(own_settings(mount)));
      return as_bind(mount, source);
    }
  }
  if (may_mount) return mount;
  return fail("cgroup2 needs a cgroup namespace, since the host has none under {} to bind",
              cgroups::kMountPoint);
}

// The type "cgroup" stands for whatever the host has under /sys/fs/cgroup.
Result<RootEntry> cgroups_mount(const RootEntry& mount, const Config& config,
                                const cgroups::ContainerGroup& group) {
  if (group.places.empty() || group.is_v2()) {
    if (TRY(cgroups::host_is_v2())) return unified_mount(mount, config);
    return as_bind(mount, cgroups::kMountPoint);
  }
  RootEntry frame = mount;
  frame.source = "tmpfs";
  frame.options.settings = {"mode=755", "source=tmpfs"};
  frame.number.reset();
  for (const cgroups::Place& place : group.places) {
    std::string name = name_of(place.mount);
    frame.inside.push_back(
        sandbox::bind_entry(place.path, "/" + name, mount.options.attributes.restrictions()));
    for (std::string_view alias : split(name, ',')) {
      if (alias != name) frame.inside.push_back({RootEntry::kSymlink, join_path("/", alias), name});
    }
  }
  return frame;
}

}  // namespace

Result<sandbox::RootPlan> fit_root_to_host(const Config& config,
                                           const cgroups::ContainerGroup& group) {
  sandbox::RootPlan plan = config.root;
  bool has_labels = !config.mount_label.empty() && TRY(sandbox::selinux_is_on());
  for (RootEntry& entry : plan.entries) {
    if (entry.kind != RootEntry::kFilesystem) continue;
    if (entry.source == "cgroup2") {
      entry = TRY(context(unified_mount(entry, config), "{}", entry.name));
    } else if (entry.source == "cgroup" && own_settings(entry).empty()) {
      entry = TRY(context(cgroups_mount(entry, config, group), "{}", entry.name));
    }
    if (has_labels && !shows_the_kernel(entry.source) && !entry.options.has_setting("context=")) {
      entry.options.settings.push_back("context=" + config.mount_label);
    }
  }
  return plan;
}

}  // namespace brood::oci
