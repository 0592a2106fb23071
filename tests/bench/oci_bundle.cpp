#include "tests/bench/oci_bundle.h"

#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/json.h"
#include "base/paths.h"

namespace brood::bench {
namespace {

constexpr const char* kConfig = R"({
  "ociVersion": "1.0.2",
  "hostname": "bench",
  "root": {"path": "rootfs", "readonly": true},
  "process": {
    "args": ["/bin/true"], "cwd": "/", "env": ["PATH=/bin"], "user": {"uid": 0, "gid": 0},
    "capabilities": {"bounding": ["CAP_KILL"], "effective": ["CAP_KILL"], "permitted": ["CAP_KILL"]},
    "rlimits": [{"type": "RLIMIT_NOFILE", "soft": 1024, "hard": 1024}],
    "noNewPrivileges": true
  },
  "mounts": [
    {"destination": "/proc", "type": "proc", "source": "proc"},
    {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["nosuid", "mode=755"]},
    {"destination": "/dev/pts", "type": "devpts", "source": "devpts", "options": ["newinstance"]},
    {"destination": "/dev/shm", "type": "tmpfs", "source": "shm", "options": ["nosuid", "nodev"]},
    {"destination": "/dev/mqueue", "type": "mqueue", "source": "mqueue"},
    {"destination": "/sys", "type": "sysfs", "source": "sysfs", "options": ["ro"]},
    {"destination": "/sys/fs/cgroup", "type": "cgroup", "source": "cgroup", "options": ["ro"]}
  ],
  "linux": {
    "namespaces": [{"type": "pid"}, {"type": "network"}, {"type": "ipc"}, {"type": "uts"},
                   {"type": "mount"}],
    "resources": {"devices": [{"allow": false, "access": "rwm"}],
                  "memory": {"limit": 536870912}, "pids": {"limit": 64}},
    "maskedPaths": ["/proc/acpi", "/proc/kcore", "/proc/keys", "/proc/timer_list", "/sys/firmware"],
    "readonlyPaths": ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"],
    "seccomp": {"defaultAction": "SCMP_ACT_ERRNO", "syscalls": [{"action": "SCMP_ACT_ALLOW"}]}
  }
})";

// What the profile allows to every container. An engine would judge the other rules.
Result<Json> allowed_calls() {
  Json profile = TRY(read_json_file("/usr/share/containers/seccomp.json"));
  Json names = Json::array({"arch_prctl"});
  for (Json& rule : profile["syscalls"]) {
    if (rule["action"] != "SCMP_ACT_ALLOW" || !rule["args"].empty() || !rule["includes"].empty())
      continue;
    for (const Json& name : rule["names"]) names.push_back(name);
  }
  return names;
}

}  // namespace

Result<> write_oci_bundle(const std::string& folder) {
  Json config = TRY(parse_json(kConfig));
  config["linux"]["seccomp"]["syscalls"][0]["names"] = TRY(allowed_calls());
  TRY(replace_file(join_path(folder, "config.json"), json_text(config), 0644));
  TRY(make_directories(join_path(folder, "rootfs/bin"), 0755));
  return replace_file(join_path(folder, "rootfs/bin/true"), TRY(read_file("/bin/busybox")), 0755);
}

}  // namespace brood::bench
