// A bundle's config.json, checked and parsed into the types that the sandbox steps take.
// Needs no privilege and changes nothing.
#pragma once

#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

#include <array>

#include "base/json.h"
#include "cgroups/cpu_list.h"
#include "cgroups/resources.h"
#include "shim/sandbox/plan.h"

namespace brood::oci {

using json::Document;
using json::Field;
using json::Keyword;
using json::Object;
using Words = std::vector<std::string>;

constexpr const char* kSpecVersion = "1.3.0";

// What `podman run --group-add keep-groups` sets.
constexpr const char* kKeepGroupsAnnotation = "run.oci.keep_original_groups";

// The kernel's struct sched_attr.
struct Scheduler {
  uint32_t size = sizeof(Scheduler);
  uint32_t policy = 0;
  uint64_t flags = 0;
  int32_t nice = 0;
  uint32_t priority = 0;
  uint64_t runtime = 0;
  uint64_t deadline = 0;
  uint64_t period = 0;
  uint32_t least_utilization = 0;
  uint32_t most_utilization = 1024;
};

struct ProcessCapabilities {
  Capabilities bounding;
  sandbox::CapabilitySets sets;
  Words unknown;
};

struct Process {
  Words args;
  Words env;
  std::string cwd = "/";
  bool terminal = false;
  winsize console_size{};
  sandbox::Identity identity;
  std::optional<mode_t> umask;
  std::vector<sandbox::ResourceLimit> rlimits;
  std::optional<ProcessCapabilities> capabilities;
  bool no_new_privileges = false;
  std::string apparmor_profile;
  std::string selinux_label;
  std::optional<int64_t> oom_score_adjust;
  std::optional<Scheduler> scheduler;
  std::optional<IoPriority> io_priority;
  std::optional<cgroups::CpuSet> initial_cpus, final_cpus;  // for `exec` only
  bool is_socket_activated = false;
};

struct IdRange {
  uint32_t container = 0;
  uint32_t host = 0;
  uint32_t size = 0;
};

struct IdMaps {
  std::vector<IdRange> uids, gids;
  bool empty() const { return uids.empty() && gids.empty(); }
};

// A change of MOUNT_ATTR_*: the bits of `mask` become those of `value`.
struct Attributes {
  uint64_t mask = 0;
  uint64_t value = 0;
};

struct Mount {
  enum class Reach : uint8_t { kNone, kTop, kWholeTree };

  size_t index = 0;  // in `mounts`
  std::string destination;
  std::string type;
  std::string source;
  Reach bind = Reach::kNone;
  Reach idmap = Reach::kNone;
  IdMaps maps;  // if empty, those of the container
  bool remount = false;
  bool copy_up = false;
  // What a bind does with a symlink at the end of its source or its destination.
  bool copies_link = false, follows_source = true, follows_destination = true;
  Attributes attributes, recursive_attributes;
  std::vector<int> propagation;  // MS_SHARED and its kin, perhaps with MS_REC
  Words settings;                // for the file system itself

  bool is_bind() const { return bind != Reach::kNone; }
  bool has_source() const { return is_bind() && !remount; }
  bool is_read_only() const {
    return ((attributes.value | recursive_attributes.value) & MOUNT_ATTR_RDONLY) != 0;
  }
};

struct Device {
  std::string path;
  mode_t mode = 0;  // with the type
  dev_t number = 0;
  uid_t uid = 0;
  gid_t gid = 0;
};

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

struct Namespaces {
  int fresh = 0;  // CLONE_NEW*
  std::vector<std::pair<NamespaceKind, std::string>> joined;
  int listed = 0;   // fresh or joined
  int changed = 0;  // those whose settings the configuration writes to
  IdMaps maps;
  std::string time_offsets;  // as /proc/PID/timens_offsets takes them
};

struct Hook {
  std::string path;
  Words args;
  std::optional<Words> env;
  std::optional<int64_t> timeout_seconds;
};

enum Stage : uint8_t {
  kPrestart,
  kCreateRuntime,
  kCreateContainer,
  kStartContainer,
  kPoststart,
  kPoststop,
};
inline constexpr std::array kStageNames = {"prestart",       "createRuntime", "createContainer",
                                           "startContainer", "poststart",     "poststop"};

inline constexpr Keyword<int> kMemoryModes[] = {{"MPOL_DEFAULT", 0},
                                                {"MPOL_PREFERRED", 1},
                                                {"MPOL_BIND", 2},
                                                {"MPOL_INTERLEAVE", 3},
                                                {"MPOL_LOCAL", 4},
                                                {"MPOL_PREFERRED_MANY", 5},
                                                {"MPOL_WEIGHTED_INTERLEAVE", 6}};
inline constexpr Keyword<int> kMemoryFlags[] = {{"MPOL_F_NUMA_BALANCING", 1 << 13},
                                                {"MPOL_F_RELATIVE_NODES", 1 << 14},
                                                {"MPOL_F_STATIC_NODES", 1 << 15}};

struct MemoryPolicy {
  int mode = 0;  // with its flags
  cgroups::CpuSet nodes;
};

struct Config {
  Document document;
  std::string bundle;
  unsigned minor_version = 0;  // of the specification that it was written to
  std::optional<Process> process;

  std::string root;
  bool read_only_root = false;
  int root_propagation = 0;
  std::vector<Mount> mounts;
  std::string mount_label;
  std::vector<Device> devices;
  Words masked_paths, read_only_paths;

  Namespaces namespaces;
  std::string hostname, domainname;
  std::vector<std::pair<std::string, std::string>> sysctls;  // a path under /proc/sys, and its text
  std::vector<std::pair<std::string, std::string>> interfaces;  // a name outside, and one inside
  std::optional<int> personality;
  std::optional<MemoryPolicy> memory_policy;

  std::string cgroups_path;
  cgroups::Resources resources;
  std::string listener_path, listener_metadata;
  std::array<std::vector<Hook>, kStageNames.size()> hooks;

  bool keeps_callers_groups = false;
};

// Relative paths start at `bundle`. An error names the file and the field.
Result<Config> read_config(const std::string& file, const std::string& bundle);

// Apart from the rest, because only the commands that start a process need it.
Result<std::optional<sandbox::FilterProgram>> compile_filter(const Config& config,
                                                             Capabilities held);

// The parts. Each leaves what it finds wrong with the field's document.
Process read_process(const Field& field);
cgroups::Resources read_resources(const Field& field, unsigned minor_version);
Mount read_mount(const Field& field, const std::string& bundle);
int read_propagation(const Field& field);
IdMaps read_id_maps(const Field& owner);
std::optional<cgroups::CpuSet> read_cpu_list(const Field& field);

Words mount_option_names();

}  // namespace brood::oci
