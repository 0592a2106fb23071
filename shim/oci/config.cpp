#include "shim/oci/config.h"

#include <linux/seccomp.h>
#include <net/if.h>
#include <sys/personality.h>

#include <algorithm>

#include "base/text.h"
#include "policy/seccomp/seccomp.h"

namespace brood::oci {
namespace {

constexpr Keyword<int> kPersonalities[] = {{"LINUX", PER_LINUX}, {"LINUX32", PER_LINUX32}};

// How the sysctls that belong to a namespace begin. Any other would change the host.
constexpr Keyword<int> kSysctlOwners[] = {{"net/", CLONE_NEWNET},
                                          {"fs/mqueue/", CLONE_NEWIPC},
                                          {"kernel/msg", CLONE_NEWIPC},
                                          {"kernel/sem", CLONE_NEWIPC},
                                          {"kernel/shm", CLONE_NEWIPC},
                                          {"user/", CLONE_NEWUSER},
                                          {"kernel/hostname", CLONE_NEWUTS},
                                          {"kernel/domainname", CLONE_NEWUTS},
                                          {"kernel/ns_last_pid", CLONE_NEWPID}};

unsigned read_minor_version(const Field& field) {
  std::string version = field.required().text();
  std::vector<std::string_view> parts =
      split(std::string_view(version).substr(0, version.find_first_of("-+")), '.');
  if (parts.size() != 3 || parts[0] != "1" || !to_number<unsigned>(parts[1]) ||
      !to_number<unsigned>(parts[2])) {
    field.refuse(fmt::format("'{}' is not a version of the form 1.x.y", printable(version)));
    return 0;
  }
  return to_number<unsigned>(parts[1]).value_or(0);
}

// `field` writes to a namespace, which must not be the host's.
void needs_namespace(const Field& field, int flag, Namespaces& namespaces) {
  namespaces.changed |= flag;
  if ((namespaces.listed & flag) != 0) return;
  field.refuse(fmt::format("needs {} {} namespace in linux.namespaces",
                           flag == CLONE_NEWIPC ? "an" : "a",
                           std::ranges::find(kNamespaceKinds, flag, &NamespaceKind::flag)->name));
}

Namespaces read_namespaces(const Field& section) {
  Namespaces all;
  for (const Field& entry : section["namespaces"].items()) {
    const NamespaceKind& kind = entry["type"].row_of(kNamespaceKinds);
    if ((all.listed & kind.flag) != 0) entry["type"].refuse("is listed twice");
    all.listed |= kind.flag;
    if (entry["path"].text().empty()) {
      all.fresh |= kind.flag;
    } else {
      all.joined.emplace_back(kind, entry["path"].absolute_path());
    }
  }

  all.maps = read_id_maps(section);
  if (!all.maps.empty()) needs_namespace(section["uidMappings"], CLONE_NEWUSER, all);
  all.changed = 0;  // engines repeat the maps of a namespace that they join
  if ((all.fresh & CLONE_NEWUSER) != 0) {
    // As with crun: its root is the caller, and it has no other user.
    if (all.maps.empty()) {
      all.maps.uids.extents = {{0, geteuid(), 1}};
      all.maps.gids.extents = {{0, getegid(), 1}};
    }
    if ((all.fresh & CLONE_NEWNS) == 0) {
      section["namespaces"].refuse("a new user namespace needs a new mount namespace");
    }
  }

  for (const auto& [clock, offset] : section["timeOffsets"].members()) {
    if (clock != "monotonic" && clock != "boottime") offset.refuse("is not monotonic or boottime");
    if ((all.fresh & CLONE_NEWTIME) == 0) offset.refuse("needs a new time namespace");
    all.time_offsets +=
        fmt::format("{} {} {}\n", clock, offset["secs"].integer(INT64_MIN).value_or(0),
                    offset["nanosecs"].integer(0, 999'999'999).value_or(0));
  }
  return all;
}

void read_sysctls(const Field& field, Config& config) {
  for (auto& [name, value] : field.members()) {
    // As for sysctl(8): if a dot comes first, dots separate, and a slash stands for a dot.
    if (name.find('.') < name.find('/')) {
      for (char& c : name) c = c == '.' ? '/' : c == '/' ? '.' : c;
    }
    const std::string& path = name;
    const auto* owner = std::ranges::find_if(
        kSysctlOwners, [&](const Keyword<int>& each) { return path.starts_with(each.name); });
    if (owner == std::end(kSysctlOwners) || std::ranges::count(split(path, '/'), "..") > 0) {
      value.refuse("belongs to no namespace, so it would change the host");
    } else {
      needs_namespace(value, owner->value, config.namespaces);
    }
    config.sysctls.emplace_back(path, value.text());
  }
}

Hook read_hook(const Field& field) {
  Hook hook{.path = field["path"].absolute_path(), .args = field["args"].texts()};
  if (hook.args.empty()) hook.args = {hook.path};
  if (field["env"]) hook.env = field["env"].texts();
  hook.timeout_seconds = field["timeout"].integer(1);
  return hook;
}

void read_linux(const Field& section, Config& config) {
  config.namespaces = read_namespaces(section);
  read_sysctls(section["sysctl"], config);
  config.mount_label = section["mountLabel"].text();
  config.cgroups_path = section["cgroupsPath"].text();
  config.resources = read_resources(section["resources"], config.minor_version);

  config.listener_path = section["seccomp"]["listenerPath"].text();
  config.listener_metadata = section["seccomp"]["listenerMetadata"].text();
  if (config.listener_path.empty() && !config.listener_metadata.empty()) {
    section["seccomp"]["listenerMetadata"].refuse("needs listenerPath");
  }
  if (Field field = section["personality"]) {
    config.personality = field["domain"].keyword(kPersonalities);
    if (!field["flags"].items().empty()) field["flags"].refuse("no flag is defined");
  }
  if (Field field = section["memoryPolicy"]) {
    sandbox::MemoryPolicy& policy = config.memory_policy.emplace();
    policy.mode = field["mode"].keyword(kMemoryModes);
    for (const Field& flag : field["flags"].items()) policy.mode |= flag.keyword(kMemoryFlags);
    policy.nodes = read_cpu_list(field["nodes"]).value_or(cgroups::CpuSet());
  }
  if (section["intelRdt"]) section["intelRdt"].refuse("is not supported");
  for (const auto& [name, device] : section["netDevices"].members()) {
    std::string inside = device["name"].text().empty() ? name : device["name"].text();
    if (inside.size() >= IF_NAMESIZE) device.refuse("a name has at most 15 bytes");
    needs_namespace(device, CLONE_NEWNET, config.namespaces);
    config.interfaces.push_back({name, inside});
  }
}

}  // namespace

sandbox::IdMaps read_id_maps(const Field& owner) {
  auto read = [](const Field& list) {
    sandbox::IdMap map;
    for (const Field& item : list.items()) {
      map.extents.push_back({item["containerID"].required().unsigned32(),
                             item["hostID"].required().unsigned32(),
                             item["size"].required().unsigned32()});
    }
    return map;
  };
  sandbox::IdMaps maps{read(owner["uidMappings"]), read(owner["gidMappings"])};
  if (maps.uids.empty() != maps.gids.empty()) {
    owner["uidMappings"].refuse("must come together with gidMappings");
  }
  return maps;
}

Result<Config> read_config(const std::string& file, const std::string& bundle) {
  Document document = TRY(Document::read(file));
  Config config{.document = document, .bundle = bundle};
  Field top = document.root();
  config.minor_version = read_minor_version(top["ociVersion"]);
  if (top["process"]) config.process = read_process(top["process"]);
  read_linux(top["linux"], config);
  config.root = read_root(top, config);
  config.hostname = top["hostname"].text();
  config.domainname = top["domainname"].text();
  for (const char* key : {"hostname", "domainname"}) {
    if (!top[key].text().empty()) needs_namespace(top[key], CLONE_NEWUTS, config.namespaces);
  }
  for (size_t stage = 0; stage < kStageNames.size(); ++stage) {
    for (const Field& item : top["hooks"][kStageNames[stage]].items()) {
      config.hooks[stage].push_back(read_hook(item));
    }
  }
  for (const auto& annotation : top["annotations"].members()) annotation.second.text();
  Field keep_groups = top["annotations"][kKeepGroupsAnnotation];
  config.keeps_callers_groups = keep_groups && keep_groups.text() != "0";
  TRY(context(document.outcome(), "{}", file));
  return config;
}

Result<std::optional<sandbox::FilterProgram>> compile_filter(const Config& config,
                                                             Capabilities held) {
  Field profile = config.document.root()["linux"]["seccomp"];
  if (!profile) return std::nullopt;
  seccomp::Filter filter =
      TRY(seccomp::compile_json(profile.json(), "linux.seccomp",
                                {.capabilities = held.bits, .on_kill = seccomp::OnKill::kKill}));
  if (!filter.notifies) {
    filter.flags &= ~SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;  // which is about listeners alone
  } else if (config.listener_path.empty()) {
    return fail("linux.seccomp.listenerPath: SCMP_ACT_NOTIFY needs it");
  } else {
    filter.flags |= SECCOMP_FILTER_FLAG_NEW_LISTENER;
  }
  return sandbox::FilterProgram{std::move(filter.program), filter.flags};
}

}  // namespace brood::oci
