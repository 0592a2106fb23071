// A bundle's config.json, checked and parsed into the types that the sandbox steps take.
// Needs no privilege and changes nothing.
#pragma once

#include <sys/ioctl.h>

#include <array>

#include "base/json.h"
#include "cgroups/container.h"
#include "cgroups/cpu_list.h"
#include "shim/sandbox/deputy.h"
#include "shim/sandbox/namespaces.h"
#include "shim/sandbox/plan.h"

namespace brood::oci {

using json::Document;
using json::Field;
using json::Keyword;
using json::Object;
using sandbox::Birth;
using sandbox::Child;
using sandbox::kNamespaceKinds;
using sandbox::NamespaceKind;
using sandbox::ParentChannel;
using sandbox::RootEntry;
namespace setup = sandbox::setup;
using Words = std::vector<std::string>;

constexpr const char* kSpecVersion = "1.3.0";

// What `podman run --group-add keep-groups` sets.
constexpr const char* kKeepGroupsAnnotation = "run.oci.keep_original_groups";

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
  std::optional<sandbox::Scheduler> scheduler;
  std::optional<IoPriority> io_priority;
  std::optional<cgroups::CpuSet> initial_cpus, final_cpus;  // for `exec` only
  bool is_socket_activated = false;
};

struct Namespaces {
  int fresh = 0;  // CLONE_NEW*
  std::vector<std::pair<NamespaceKind, std::string>> joined;
  int listed = 0;   // fresh or joined
  int changed = 0;  // those whose settings the configuration writes to
  sandbox::IdMaps maps;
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

struct Config {
  Document document;
  std::string bundle;
  unsigned minor_version = 0;  // of the specification that it was written to
  std::optional<Process> process;

  sandbox::RootPlan root;
  std::string mount_label;

  Namespaces namespaces;
  std::string hostname, domainname;
  sandbox::Sysctls sysctls;
  std::vector<sandbox::Interface> interfaces;
  std::optional<int> personality;
  std::optional<sandbox::MemoryPolicy> memory_policy;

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
sandbox::RootPlan read_root(const Field& top, const Config& config);
sandbox::IdMaps read_id_maps(const Field& owner);
std::optional<cgroups::CpuSet> read_cpu_list(const Field& field);

// Whether a type of file system is a view of the kernel, with no device and no labels of its own.
bool shows_the_kernel(std::string_view type);

// Those of the configuration, followed by what every container may do.
std::vector<cgroups::DeviceRule> device_rules(const Config& config);

}  // namespace brood::oci
