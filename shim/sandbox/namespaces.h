// Making and joining namespaces, and the settings that belong to one.
#pragma once

#include <sched.h>

#include <string>
#include <vector>

#include "base/fd.h"
#include "shim/sandbox/credentials.h"

namespace brood::sandbox {

struct NamespaceKind {
  std::string_view name;
  std::string_view file;  // under /proc/PID/ns
  int flag;
};
inline constexpr NamespaceKind kNamespaceKinds[] = {
    {"cgroup", "cgroup", CLONE_NEWCGROUP}, {"ipc", "ipc", CLONE_NEWIPC},
    {"mount", "mnt", CLONE_NEWNS},         {"network", "net", CLONE_NEWNET},
    {"pid", "pid", CLONE_NEWPID},          {"time", "time", CLONE_NEWTIME},
    {"user", "user", CLONE_NEWUSER},       {"uts", "uts", CLONE_NEWUTS},
};

// The name under /proc/PID/ns of the kind with this flag, or an empty one.
constexpr std::string_view namespace_file(int flag) {
  for (const NamespaceKind& kind : kNamespaceKinds) {
    if (kind.flag == flag) return kind.file;
  }
  return {};
}

// ---- Where the caller is ----

// Whether it is root of the whole machine, not just of a user namespace.
bool is_host_root();
// There, each mount or remount of cgroup2 replaces nsdelegate and its kin for the whole host.
bool is_in_hosts_cgroup_namespace();

// The CLONE_NEW* of those of a process's namespaces that are not the caller's.
Result<int> foreign_namespaces(pid_t process);

// ---- Joining ----

struct OpenNamespace {
  NamespaceKind kind;
  Fd file;
  bool is_callers = false;
};
Result<OpenNamespace> open_namespace(const NamespaceKind& kind, const std::string& path);

// All but the mount namespace, which is joined once the root has been built.
Result<> join_all(const std::vector<OpenNamespace>& namespaces);

// ---- Making, with every capability ----

// `flags` are CLONE_NEW*. A new network has its loopback up.
Result<> make_namespaces(int flags);

// Makes one and enters it. `offsets` are as /proc/PID/timens_offsets takes them.
Result<> make_time_namespace(const std::string& offsets);

// So that what it makes has an owner there. It takes `fallback` if the namespace has no root.
Result<> become_root_of_user_namespace(const Identity& fallback);

// Leaves an empty one as it is.
Result<> set_names(std::string_view host, std::string_view domain = "");

// Each is a path under /proc/sys, and its text. The caller has checked that it belongs to a
// namespace of the sandbox's own.
using Sysctls = std::vector<std::pair<std::string, std::string>>;
Result<> write_sysctls(const Sysctls& sysctls);

}  // namespace brood::sandbox
