// The plan of a container's root: `root`, `mounts`, the devices, and the masked and read-only
// paths.
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <functional>

#include "base/paths.h"
#include "shim/oci/config.h"
#include "shim/sandbox/devices.h"

namespace brood::oci {
namespace {

using sandbox::Lookup;
using sandbox::Reach;

constexpr Keyword<int> kDeviceTypes[] = {
    {"c", S_IFCHR}, {"u", S_IFCHR}, {"b", S_IFBLK}, {"p", S_IFIFO}};
constexpr Keyword<int> kPropagations[] = {{"private", MS_PRIVATE},
                                          {"shared", MS_SHARED},
                                          {"slave", MS_SLAVE},
                                          {"unbindable", MS_UNBINDABLE}};

int read_propagation(const Field& field) {
  if (field.text().empty()) return 0;
  std::optional<int> found = sandbox::find_propagation(field.text());
  return found ? *found : field.keyword(kPropagations);
}

sandbox::MountOptions read_options(const Field& mount, const Config& config) {
  Field field = mount["options"];
  auto options =
      field.accept(sandbox::parse_mount_options(field.texts())).value_or(sandbox::MountOptions());
  if (mount["type"].text() == "bind") options.bind = std::max(options.bind, Reach::kTop);
  if (sandbox::IdMaps maps = read_id_maps(mount); options.id_maps.empty()) options.id_maps = maps;
  if (!options.id_maps.empty()) options.idmap = std::max(options.idmap, Reach::kTop);

  bool is_new_bind = options.bind != Reach::kNone && !options.remount;
  if (options.idmap != Reach::kNone) {
    if (!is_new_bind) field.refuse("only a new bind mount can be id-mapped");
    if (options.id_maps.empty() && (config.namespaces.listed & CLONE_NEWUSER) == 0) {
      field.refuse("idmap needs uidMappings and gidMappings, or a user namespace");
    }
  }
  if (options.copy_up && mount["type"].text() != "tmpfs") field.refuse("tmpcopyup needs a tmpfs");
  if (!(options.follows_source && options.follows_target) && !is_new_bind) {
    field.refuse("only a new bind mount has options for symlinks");
  }
  return options;
}

void read_bind(const Field& field, const std::string& bundle, int root_propagation,
               RootEntry& entry) {
  sandbox::MountOptions& options = entry.options;
  if (field["source"].text().empty()) field["source"].refuse("a bind mount needs it");
  if (Result<> checked = check_bind_settings(options); !checked) {
    field["options"].refuse(checked.error().message);
  }
  entry.kind = RootEntry::kBind;
  entry.source = join_path(bundle, field["source"].text());
  if (!options.follows_target) entry.lookup = Lookup::kFollowAbove;
  // As with mount(8), "rw" does not open up what the host has mounted read-only.
  if (!options.attributes.is_read_only()) options.attributes.mask &= ~MOUNT_ATTR_RDONLY;
  bool is_shared = !options.propagation.empty() &&
                   (options.propagation.back() & root_propagation & MS_SHARED) != 0;
  entry.tie = is_shared ? sandbox::Tie::kBothWays : sandbox::Tie::kAsOptions;
}

void read_filesystem(const Field& field, RootEntry& entry) {
  const std::string& type = entry.source;
  Words& settings = entry.options.settings;
  if (type.empty()) field["type"].refuse("is missing, and this is no bind mount");
  if (!field["source"].text().empty()) settings.push_back("source=" + field["source"].text());
  // Or the file system would still write to its device.
  if (entry.options.attributes.is_read_only() && type != "tmpfs" && !shows_the_kernel(type)) {
    settings.emplace_back("ro");
  }
  // Masked and read-only paths are named on the understanding that these are where they are said to
  // be.
  if (type == "proc" || type == "sysfs") entry.lookup = Lookup::kPlain;
}

RootEntry read_mount(const Field& field, const Config& config, int root_propagation) {
  std::string destination = field["destination"].required().text();
  if (destination.empty()) field["destination"].refuse("is empty");
  RootEntry entry{RootEntry::kFilesystem, join_path("/", destination), field["type"].text(),
                  read_options(field, config), Lookup::kFollow};
  if (entry.options.remount) {
    entry.kind = RootEntry::kRemount;
  } else if (entry.options.bind != Reach::kNone) {
    read_bind(field, config.bundle, root_propagation, entry);
  } else {
    read_filesystem(field, entry);
  }
  return entry;
}

// The devices have yet to be made in /dev, and other mounts may need their places made.
sandbox::Sealing sealing_of(const RootEntry& mount, const std::vector<RootEntry>& mounts) {
  using enum sandbox::Sealing;
  bool is_tmpfs = mount.kind == RootEntry::kFilesystem && mount.source == "tmpfs";
  if (!mount.options.is_read_only() || !(is_tmpfs || mount.kind == RootEntry::kBind))
    return kAtOnce;
  if (is_tmpfs && mount.target == "/dev") return kLast;
  auto goes_inside = [&](const RootEntry& other) { return other.is_inside(mount.target); };
  return std::ranges::any_of(mounts, goes_inside) ? kButForMountPoints : kAtOnce;
}

RootEntry read_device(const Field& field) {
  RootEntry entry{.kind = RootEntry::kDevice,
                  .target = join_path("/", field["path"].absolute_path()),
                  .lookup = Lookup::kFollow};
  entry.name = "linux.devices: " + entry.target;
  sandbox::Device& device = entry.device;
  device.mode = field["type"].keyword(kDeviceTypes);
  if (device.mode != S_IFIFO) {
    device.number =
        makedev(field["major"].required().unsigned32(), field["minor"].required().unsigned32());
  }
  device.mode |= field["fileMode"].integer(0, UINT32_MAX).value_or(0666) & 07777;
  device.uid = field["uid"].unsigned32();
  device.gid = field["gid"].unsigned32();
  return entry;
}

// Comes after the mounts.
void add_devices(const Field& listed, std::vector<RootEntry>& entries) {
  auto has = [&](const std::string& path, auto is_wanted) {
    return std::ranges::any_of(
        entries, [&](const RootEntry& each) { return each.target == path && is_wanted(each); });
  };
  auto add = [&](RootEntry entry) {
    entry.device.gives_way = has(entry.target, std::mem_fn(&RootEntry::is_mount));
    entries.push_back(std::move(entry));
  };
  for (const Field& item : listed.items()) {
    add(read_device(item));
    entries.back().number = entries.size() - 1;
  }
  // What is bound from the host is the host's to fill.
  if (has("/dev", [](const RootEntry& each) { return each.kind == RootEntry::kBind; })) return;
  for (RootEntry& entry : sandbox::standard_dev(sandbox::Nodes::kOwn)) {
    auto is_listed = [](const RootEntry& each) { return each.kind == RootEntry::kDevice; };
    if (entry.kind != RootEntry::kDevice || !has(entry.target, is_listed)) add(std::move(entry));
  }
}

void add_covers(const Field& section, const char* key, RootEntry::Kind kind,
                std::vector<RootEntry>& covers) {
  for (const Field& item : section[key].items()) {
    RootEntry entry{.kind = kind, .target = item.absolute_path(), .lookup = Lookup::kFollow};
    entry.name = fmt::format("linux.{}", key);
    auto is_same = [&](const RootEntry& each) {
      return each.kind == kind && each.target == entry.target;
    };
    if (std::ranges::none_of(covers, is_same)) covers.push_back(std::move(entry));
  }
}

}  // namespace

bool shows_the_kernel(std::string_view type) {
  return type == "proc" || type == "sysfs" || type == "mqueue" || type == "cgroup" ||
         type == "cgroup2";
}

sandbox::RootPlan read_root(const Field& top, const Config& config) {
  Field root = top["root"].required();
  if (root["path"].required().text().empty()) root["path"].refuse("is empty");
  sandbox::RootPlan plan{.rootfs = join_path(config.bundle, root["path"].text()),
                         .in_place = true,
                         .read_only = root["readonly"].is_true(),
                         .propagation = read_propagation(top["linux"]["rootfsPropagation"])};
  for (const Field& item : top["mounts"].items()) {
    RootEntry& mount = plan.entries.emplace_back(read_mount(item, config, plan.propagation));
    mount.number = plan.entries.size() - 1;
    mount.name = fmt::format("mounts[{}]: {}", plan.entries.size() - 1, mount.target);
  }
  for (RootEntry& mount : plan.entries) mount.sealing = sealing_of(mount, plan.entries);
  add_devices(top["linux"]["devices"], plan.entries);
  if (config.process) {
    plan.entries.push_back(
        {.target = config.process->cwd, .lookup = Lookup::kFollow, .name = "process.cwd"});
  }
  add_covers(top["linux"], "readonlyPaths", RootEntry::kReadOnly, plan.covers);
  add_covers(top["linux"], "maskedPaths", RootEntry::kMask, plan.covers);
  return plan;
}

std::vector<cgroups::DeviceRule> device_rules(const Config& config) {
  std::vector<cgroups::DeviceRule> rules = config.resources.devices;
  for (const RootEntry& entry : config.root.entries) {
    const sandbox::Device& device = entry.device;
    bool is_listed = entry.kind == RootEntry::kDevice && entry.number;
    if (!config.resources.devices.empty() || !is_listed || S_ISFIFO(device.mode)) continue;
    rules.push_back(
        {true, S_ISBLK(device.mode) ? 'b' : 'c', major(device.number), minor(device.number)});
  }
  // Making a node gives no access to it.
  rules.push_back({.allow = true, .access = cgroups::DeviceRule::kMknod});
  for (const auto& device : sandbox::kStandardDevices)
    rules.push_back({true, 'c', device.major, device.minor});
  rules.push_back({true, 'c', 5, 2});  // /dev/ptmx
  rules.push_back({true, 'c', 136});   // /dev/pts/*
  return rules;
}

}  // namespace brood::oci
