// The cgroup of an OCI container, on v1, hybrid and v2. Runs in brood-oci, with its privilege.
//
// Unlike a job's group, it has no owner that lives as long as it does. It is plain data, which the
// runtime saves before it makes anything, and which each later command reads back. Hierarchies are
// found under /sys/fs/cgroup, where engines look too: loading libmount and libcgroup would take a
// good part of a container's start.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "base/fd.h"
#include "cgroups/resources.h"

namespace brood::cgroups {

constexpr const char* kMountPoint = "/sys/fs/cgroup";

// The container's cgroup in one hierarchy.
struct Place {
  std::string controllers;  // as in /proc/self/cgroup: "cpu,cpuacct", or "" for the unified one
  std::string mount;
  std::string path;      // absolute, and beneath `mount`
  std::string existing;  // the deepest part of `path` that was there before; the rest is ours

  bool is_unified() const { return controllers.empty(); }
  bool is_ours() const { return existing != path; }
};

// Whether a hierarchy that the caller may not write to is an error, or is left out.
enum class Demand : uint8_t { kEverywhere, kWherePermitted };

// A figure, named by its path in the output of `runc events`: "memory/usage/limit".
using Figure = std::pair<std::string, uint64_t>;

struct ContainerGroup {
  std::vector<Place> places;  // none, for an ordinary user who may make no cgroup
  // Eight random hexadecimal digits. Once a container has stopped, another may be given the same
  // path, and this tells the two apart.
  std::string mark;
  std::string unit;  // the systemd scope that it is, or is in, if any

  // Where `path` leads: from each mount point if it is absolute, or else from the caller's own
  // cgroup. Makes nothing. It may hold no process but `first`.
  static Result<ContainerGroup> locate(const std::string& path, Demand demand, pid_t first = -1);

  const Place* unified() const;
  bool is_v2() const { return places.size() == 1 && places[0].mount == kMountPoint; }
  // The place that has a v1 controller, or else the unified one.
  const Place* find(std::string_view controller) const;

  // Makes those of the directories that are in the unified hierarchy, or those that are not.
  Result<> make_unified() const;
  Result<> make_v1() const;

  // Leaves `mark` on the cgroup, where the kernel can keep it.
  Result<> set_mark() const;
  Result<bool> has_anothers_mark() const;

  // All but the device rules. A setting that the host cannot enforce is an error. Returns each file
  // that was written, with its text.
  Result<Resources::Pairs> set_limits(const Resources& resources) const;
  // The same for each of `changes` in turn, and tells systemd. If any part fails, the old values
  // are put back.
  Result<> update_limits(const std::vector<Resources>& changes) const;
  // For a container that manages cgroups of its own on v2: gives the group every controller that
  // can be had, and gives `owner` the files that the kernel means to be delegated.
  Result<> delegate(uid_t owner) const;
  // Denies every device, and then applies the rules in order. For a group with no running
  // container.
  Result<> restrict_devices(const std::vector<DeviceRule>& rules) const;
  // Takes its BPF program off a cgroup that outlasts it.
  Result<> release_devices() const;

  // Moves a process in. This takes a lock of the whole system, and can take milliseconds.
  Result<> add_to_unified(pid_t process, const std::string& subgroup = "") const;

  // Those of the groups beneath it too.
  Result<std::vector<pid_t>> processes() const;
  // That of its whole scope, for processes() to look at.
  ContainerGroup whole_unit() const;
  Result<> signal_all(int signal) const;
  Result<> set_frozen(bool frozen) const;
  bool is_frozen() const;

  std::vector<Figure> figures() const;

  // Kills what is in it, and removes what was made for it.
  Result<> remove() const;
};

// Whether the unified hierarchy is the only one.
Result<bool> host_is_v2();

// The cgroup of a process in the unified hierarchy, as a path from the mount point.
Result<std::string> unified_cgroup_of(pid_t process);
// The same in the hierarchy by which systemd keeps track of its units.
Result<std::string> managed_cgroup_of(pid_t process);

}  // namespace brood::cgroups
