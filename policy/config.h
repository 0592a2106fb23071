// A daemon's config: its zygotes, tenants, services and actions, read from rc files.
#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "policy/boot_config.h"
#include "policy/properties.h"

namespace brood {

constexpr std::string_view kDefaultZygote = "exec";

enum class ZygoteKind : uint8_t { kExec, kNative, kPython, kProgram };
std::string_view to_string(ZygoteKind kind);

struct Preload {
  std::string entry;  // a file's absolute path, or a name that the zygote looks up
  Location where;
  bool optional = false;  // from a `preload-list`: failing to load it is only a warning
};

struct ZygoteConfig {
  std::string name;
  ZygoteKind kind = ZygoteKind::kExec;
  std::vector<std::string> command;  // the interpreter or program, and its arguments
  std::string folder = "/";          // its working directory while it preloads
  std::vector<Preload> preloads;
  size_t fewest_spares = 2;
  size_t most_spares = 8;
  Description options;  // of its jobs, with those of its parent
  Location where;

  std::vector<Preload> data;  // files to map
  std::string parent;         // the zygote that it is forked from, if any
  bool lazy = false;
  bool leaves_threads = false;
  std::vector<std::string> abis;
  Supervision supervision;
  // What the services and zygotes that descend from it may be granted.
  Capabilities for_descendants;

  // With an owner it is confined, and serves only that tenant.
  std::optional<TenantName> owner;
  bool is_added = false;  // by a request, so that its entries are the owner's words
  std::optional<Duration> preload_timeout;
  std::optional<Duration> idle_timeout;
};

// The names that a section `tenant PREFIX*` decides on.
struct TenantPattern {
  std::string prefix;
  // What other sections take from it: exact names, and the prefixes of longer patterns.
  std::vector<TenantName> except_names;
  std::vector<std::string> except_prefixes;

  bool governs(const TenantName& name) const;
};

struct TenantConfig {
  std::string name;  // as the section's first line has it, with a pattern's '*'
  std::optional<TenantPattern> pattern;
  std::vector<uid_t> peers;
  std::vector<std::string> zygotes;  // those that its peers may use; all, if empty
  std::optional<Quota> quota;
  std::optional<size_t> jobs;   // running at once
  std::optional<size_t> queue;  // waiting for their turn
  Description options;          // of which memory, pids and cpus also bound all its jobs together
  Location where;

  size_t most_tenants = 1000;  // of a pattern: beyond these, only the operator may make one
  size_t most_zygotes = 8;     // that `add-zygote` may give one tenant
  std::optional<Duration> preload_timeout;
  std::optional<Duration> idle_timeout;
};

struct Config {
  std::vector<ZygoteConfig> zygotes;  // parents first; one of them is kDefaultZygote
  std::map<TenantName, TenantConfig> tenants;
  std::map<std::string, TenantConfig> tenant_patterns;  // by prefix
  std::vector<ServiceConfig> services;
  std::vector<ActionConfig> actions;
  std::vector<std::string> warnings;  // each starts with its place, such as "FILE:LINE: "

  const ZygoteConfig* find_zygote(std::string_view name) const;
  const ServiceConfig* find_service(std::string_view name) const;
  // The section with exactly this name, or else the longest pattern that matches, or else null.
  const TenantConfig* find_tenant(const TenantName& name) const;
  // Those with exact names, then the patterns.
  std::vector<const TenantConfig*> tenant_sections() const;
  // Those of the `on` sections, then each `onrestart`.
  std::vector<const ActionConfig*> all_actions() const;
  void warn(const Location& where, std::string_view text);
};

// The config of a daemon that was given no file.
Config default_config();

// Errors start with "FILE:LINE: ". Relative paths start at `folder`. `properties` are for the paths
// of imports.
Result<Config> parse_config(std::string_view text, const std::string& file,
                            const std::string& folder, const Properties& properties = {});
Result<Config> read_config(const std::string& path, const Properties& properties = {});

}  // namespace brood
