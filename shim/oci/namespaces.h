// Making and joining a container's namespaces, and their id maps.
#pragma once

#include "shim/oci/config.h"

namespace brood::oci {

// ---- In the runtime ----

// Whether the caller is root of the whole machine, not just of a user namespace.
bool is_host_root();

struct OpenNamespace {
  NamespaceKind kind;
  Fd file;
};

// Those that are to be joined, less any that the caller is in already. It is an error if the
// configuration would change one of the latter.
Result<std::vector<OpenNamespace>> open_namespaces(const Namespaces& namespaces);

// The CLONE_NEW* of those of a process's namespaces that are not the caller's.
Result<int> foreign_namespaces(pid_t process);

// For an ordinary user, through newuidmap and newgidmap where the kernel asks for that.
Result<> write_id_maps(pid_t process, const IdMaps& maps);

// A user namespace that has `maps`, and no process.
Result<Fd> make_user_namespace(const IdMaps& maps);

// What `id` in the user namespace of `process` is to the caller. `kind` is "uid" or "gid".
std::optional<id_t> outer_id(pid_t process, std::string_view kind, id_t id);

// ---- In the go-between ----

// All but the mount namespace, which is joined once the root has been built.
Result<> join_namespaces(const std::vector<OpenNamespace>& namespaces);

// ---- In the container's first process, with every capability and the host's /proc ----

// Those that need neither id maps nor cgroups. There is always a new mount namespace.
Result<> make_namespaces(const Namespaces& namespaces);

// So that what it makes has an owner there. It takes `fallback` if the namespace has no root.
Result<> become_root_of_user_namespace(const sandbox::Identity& fallback);

// Names and sysctls.
Result<> configure_namespaces(const Config& config);

}  // namespace brood::oci
