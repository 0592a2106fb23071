// A daemon's config: its zygotes and tenants, read from an rc file.
#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "policy/description.h"
#include "policy/rc_reader.h"

namespace brood {

constexpr std::string_view kDefaultZygote = "exec";

enum class ZygoteKind : uint8_t { kExec, kNative, kPython, kProgram };
std::string_view to_string(ZygoteKind kind);

struct Preload {
  std::string entry;  // a file's absolute path, or a name that the zygote looks up
  Location where;
};

struct ZygoteConfig {
  std::string name;
  ZygoteKind kind = ZygoteKind::kExec;
  std::vector<std::string> command;  // the interpreter or program, and its arguments
  std::string folder = "/";          // its working directory while it preloads
  std::vector<Preload> preloads;
  size_t fewest_spares = 2;
  size_t most_spares = 8;
  Description options;
  Location where;
};

struct TenantConfig {
  std::vector<uid_t> peers;
  std::vector<std::string> zygotes;  // those that its peers may use; all, if empty
  std::optional<Quota> quota;
  std::optional<size_t> jobs;   // running at once
  std::optional<size_t> queue;  // waiting for their turn
  Description options;          // of which memory, pids and cpus also bound all its jobs together
  Location where;
};

struct Config {
  std::vector<ZygoteConfig> zygotes;  // one of them is kDefaultZygote
  std::map<TenantName, TenantConfig> tenants;
};

// The config of a daemon that was given no file.
Config default_config();

// Errors start with "FILE:LINE: ". Relative paths start at `folder`.
Result<Config> parse_config(std::string_view text, const std::string& file,
                            const std::string& folder);
Result<Config> read_config(const std::string& path);

}  // namespace brood
