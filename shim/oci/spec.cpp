// The commands that describe the runtime itself: spec and features.
#include <linux/capability.h>

#include <algorithm>
#include <span>

#include "base/files.h"
#include "base/paths.h"
#include "shim/oci/commands.h"
#include "shim/oci/config.h"
#include "shim/oci/scope.h"

namespace brood::oci {
namespace {

Object mount_entry(const char* destination, const char* type, const char* source,
                   const Words& options) {
  return Object()
      .text("destination", destination)
      .text("type", type)
      .text("source", source)
      .texts("options", options);
}

void add_process(Object& spec) {
  spec.flag("process/terminal", true).texts("process/args", {"sh"}).text("process/cwd", "/");
  spec.number("process/user/uid", 0).number("process/user/gid", 0);
  spec.texts("process/env",
             {"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "TERM=xterm"});
  for (const char* set : {"bounding", "effective", "permitted"}) {
    spec.texts(fmt::format("process/capabilities/{}", set),
               {"CAP_AUDIT_WRITE", "CAP_KILL", "CAP_NET_BIND_SERVICE"});
  }
  spec.append("process/rlimits",
              Object().text("type", "RLIMIT_NOFILE").number("soft", 1024).number("hard", 1024));
  spec.flag("process/noNewPrivileges", true);
}

void add_mounts(Object& spec, bool rootless) {
  Words terminals = {"nosuid", "noexec", "newinstance", "ptmxmode=0666", "mode=0620"};
  if (!rootless) terminals.emplace_back("gid=5");
  for (const Object& entry : {
           mount_entry("/proc", "proc", "proc", {"nosuid", "noexec", "nodev"}),
           mount_entry("/dev", "tmpfs", "tmpfs", {"nosuid", "strictatime", "mode=755", "size=64m"}),
           mount_entry("/dev/pts", "devpts", "devpts", terminals),
           mount_entry("/dev/shm", "tmpfs", "shm",
                       {"nosuid", "noexec", "nodev", "mode=1777", "size=64m"}),
           mount_entry("/dev/mqueue", "mqueue", "mqueue", {"nosuid", "noexec", "nodev"}),
           mount_entry("/sys", "sysfs", "sysfs", {"nosuid", "noexec", "nodev", "ro"}),
           mount_entry("/sys/fs/cgroup", "cgroup", "cgroup", {"nosuid", "noexec", "nodev", "ro"}),
       }) {
    spec.append("mounts", entry);
  }
}

void add_linux(Object& spec, bool rootless) {
  for (const NamespaceKind& kind : kNamespaceKinds) {
    if (kind.flag == CLONE_NEWTIME || (kind.flag == CLONE_NEWUSER && !rootless)) continue;
    spec.append("linux/namespaces", Object().text("type", kind.name));
  }
  if (rootless) {
    auto to_root = [](uint32_t id) {
      return Object().number("containerID", 0).number("hostID", id).number("size", 1);
    };
    spec.append("linux/uidMappings", to_root(geteuid()))
        .append("linux/gidMappings", to_root(getegid()));
  } else {
    spec.append("linux/resources/devices", Object().flag("allow", false).text("access", "rwm"));
  }
  spec.texts("linux/maskedPaths",
             {"/proc/acpi", "/proc/asound", "/proc/kcore", "/proc/keys", "/proc/latency_stats",
              "/proc/sched_debug", "/proc/scsi", "/proc/timer_list", "/proc/timer_stats",
              "/sys/devices/virtual/powercap", "/sys/firmware"});
  spec.texts("linux/readonlyPaths",
             {"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"});
}

Words prefixed(std::string_view prefix, Words names) {
  for (std::string& name : names) name.insert(0, prefix);
  return names;
}

Words names_of(std::span<const Keyword<int>> keywords) {
  Words names;
  for (const Keyword<int>& keyword : keywords) names.emplace_back(keyword.name);
  return names;
}

void add_seccomp_features(Object& features) {
  Words flags =
      prefixed("SECCOMP_FILTER_FLAG_", {"TSYNC", "LOG", "SPEC_ALLOW", "WAIT_KILLABLE_RECV"});
  features.texts("linux/seccomp/actions",
                 prefixed("SCMP_ACT_", {"ALLOW", "ERRNO", "KILL", "KILL_PROCESS", "KILL_THREAD",
                                        "LOG", "NOTIFY", "TRACE", "TRAP"}));
  features.texts("linux/seccomp/operators",
                 prefixed("SCMP_CMP_", {"EQ", "GE", "GT", "LE", "LT", "MASKED_EQ", "NE"}));
  features.texts("linux/seccomp/archs",
                 prefixed("SCMP_ARCH_", {"AARCH64", "ARM", "X32", "X86", "X86_64"}));
  features.texts("linux/seccomp/knownFlags", flags);
}

}  // namespace

Result<int> spec_command(const CommandLine& call) {
  std::string bundle = ".";
  bool rootless = false;
  TRY(call.parse({with_letter('b', flags::text("bundle", "FOLDER", "where to write it", bundle)),
                  flags::toggle("rootless", "for the calling user, without root", rootless)},
                 0, 0));
  Object spec;
  spec.text("ociVersion", kSpecVersion).text("hostname", "brood");
  spec.text("root/path", "rootfs").flag("root/readonly", true);
  add_process(spec);
  add_mounts(spec, rootless);
  add_linux(spec, rootless);
  Fd file = TRY(open_file(join_path(bundle, "config.json"), O_WRONLY | O_CREAT | O_EXCL, 0666));
  TRY(write_all(file.get(), spec.pretty()));
  return 0;
}

Result<int> features_command(const CommandLine& call) {
  TRY(call.parse({}, 0, 0));
  Words namespaces;
  for (const NamespaceKind& kind : kNamespaceKinds) namespaces.emplace_back(kind.name);
  Words capabilities;
  for (int capability = 0; capability <= CAP_LAST_CAP; ++capability) {
    std::string& name = capabilities.emplace_back(capability_name(capability));
    std::ranges::transform(name, name.begin(), toupper);
  }

  Object features;
  features.text("ociVersionMin", "1.0.0").text("ociVersionMax", kSpecVersion);
  features.texts("hooks", {kStageNames.begin(), kStageNames.end()});
  features.texts("mountOptions", sandbox::mount_option_names());
  features.texts("linux/namespaces", namespaces).texts("linux/capabilities", capabilities);
  for (const char* path : {"cgroup/v1", "cgroup/v2", "cgroup/systemd", "cgroup/systemdUser",
                           "cgroup/rdma", "seccomp/enabled", "apparmor/enabled", "selinux/enabled",
                           "mountExtensions/idmap/enabled", "netDevices/enabled"}) {
    features.flag(fmt::format("linux/{}", path), true);
  }
  features.flag("linux/intelRdt/enabled", false);
  features.texts("linux/memoryPolicy/modes", names_of(kMemoryModes));
  features.texts("linux/memoryPolicy/flags", names_of(kMemoryFlags));
  features.texts("potentiallyUnsafeConfigAnnotations",
                 {std::string(kPropertyAnnotation), kKeepGroupsAnnotation, kSubgroupAnnotation});
  add_seccomp_features(features);
  TRY(write_all(STDOUT_FILENO, features.pretty()));
  return 0;
}

}  // namespace brood::oci
