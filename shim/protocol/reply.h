// Replies of the JSON protocol (docs/protocol.md). Each function gives one line, newline included.
// `tag` is JSON text from the request, or empty.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "policy/properties.h"
#include "policy/values.h"

namespace brood::protocol {

enum class Verdict : uint8_t {
  kOk,
  kExit,
  kSignal,
  kTimeout,
  kCpuTime,
  kMemory,
  kOutput,
  kSeccomp,
  kCancelled,
  kError,
};
std::string_view to_string(Verdict verdict);

// What `brood run` exits with, besides the job's own codes.
constexpr int kExitTimeLimit = 124;
constexpr int kExitBroodFailed = 125;

struct Summary {
  std::string id;
  Verdict verdict = Verdict::kError;
  int exit_code = kExitBroodFailed;
  std::optional<int> signal;
  std::string syscall;  // with kSeccomp
  std::string message;  // with kError and kCancelled
  Duration wall{};
  Duration cpu{};
  Duration queued{};
  uint64_t memory_peak_bytes = 0;
  bool warm = false;
  std::string cold_reason;                   // empty if the job kept what its zygote had loaded
  std::vector<std::string_view> unenforced;  // the protections that the job went without

  // For the metrics, if the payload ran.
  struct Steps {
    Duration build{};       // of the sandbox, whenever that was
    Duration specialize{};  // the part of `wall` before the payload had control
    Duration verdict{};     // from the payload's exit
  };
  std::optional<Steps> steps;
};

struct Outcome : Summary {
  struct Captured {
    std::string out;
    std::string err;
  };
  std::optional<Captured> captured;
  std::optional<std::vector<std::string>> learned;

  const Summary& summary() const { return *this; }
};

struct ZygoteStatus {
  std::string name;
  std::string_view kind;
  std::string_view state;
  pid_t pid = 0;
  size_t spares = 0;
  size_t fewest_spares = 0;
  size_t most_spares = 0;
  uint64_t warm_jobs = 0;
  uint64_t cold_jobs = 0;
  Duration preload{};
};

struct OwnedZygoteStatus {
  std::string name;
  std::string parent;
  std::vector<std::string> preload;
  bool added = false;  // by a request, not by the config
  std::string state;
  std::string failure;  // why its last start failed
  std::string output;   // what its last preload printed
};

struct TenantStatus {
  std::string name;
  size_t running = 0;
  size_t queued = 0;
  std::optional<Quota> quota;

  struct Stored {
    uid_t uid = 0;
    uint64_t bytes = 0;
    uint64_t inodes = 0;
  };
  std::optional<Stored> stored;
};

struct ServiceStatus {
  std::string name;
  std::string_view state;
  pid_t pid = 0;
  uint64_t restarts = 0;
  std::string zygote;
  std::string failure;
};

struct DaemonStatus {
  std::string_view state;
  size_t running = 0;
  size_t queued = 0;
  std::vector<ZygoteStatus> zygotes;
  std::vector<TenantStatus> tenants;
  std::vector<ServiceStatus> services;
};

struct JobStatus {
  std::string id;
  std::string_view state;
  pid_t pid = 0;
  std::string zygote;
  std::optional<TenantName> tenant;
  std::vector<std::string> argv;
  Duration age{};
};

struct Explanation {
  struct Mount {
    std::string path;
    std::string source;
    bool writable = false;
  };
  std::string zygote;
  std::optional<TenantName> tenant;
  std::string uid;
  std::string gid;
  std::string spare;
  std::string filter;
  std::vector<std::pair<std::string, std::vector<std::string>>> options;
  std::vector<Mount> mounts;
  std::vector<std::string> warnings;
};

std::string started_line(std::string_view tag, const std::string& id, pid_t pid,
                         const std::vector<std::string>& warnings);
std::string finished_line(std::string_view tag, const Outcome& outcome);
std::string status_line(std::string_view tag, const DaemonStatus& status);
std::string jobs_line(std::string_view tag, const std::vector<JobStatus>& jobs);
std::string tenants_line(std::string_view tag, const std::vector<TenantStatus>& tenants);
// These two escape what a preload wrote, but for its newlines and tabs.
std::string zygotes_line(std::string_view tag, const std::vector<OwnedZygoteStatus>& zygotes);
std::string added_line(std::string_view tag, const std::string& output);
std::string explained_line(std::string_view tag, const Explanation& explanation);
std::string metrics_line(std::string_view tag, const std::string& text);
std::string properties_line(std::string_view tag, const Properties& properties);
std::string reloaded_line(std::string_view tag, const std::vector<std::string>& warnings);
std::string done_line(std::string_view tag);
// An error that starts with "busy" is marked as one that may pass.
std::string error_line(std::string_view tag, const Error& error);

}  // namespace brood::protocol
