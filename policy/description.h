// The sandbox description: what a job may do. Every front end yields one, and policy is decided on
// it alone. A member is empty where its source said nothing.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "policy/capabilities.h"
#include "policy/values.h"

namespace brood {

// From narrowest to widest.
enum class StorageMode : uint8_t { kNone, kRead, kWrite };

struct Bind {
  std::string source;
  std::string target;
  bool writable = false;
  bool operator==(const Bind&) const = default;
};

struct Network {
  enum Kind : uint8_t { kNone, kOutbound, kHost, kJoin };
  Kind kind = kNone;
  std::string path;  // of the namespace to join
  bool operator==(const Network&) const = default;
};

struct Rlimit {
  int resource = 0;
  uint64_t soft = 0;
  uint64_t hard = 0;
  bool operator==(const Rlimit&) const = default;
};

// The kernel's encoding, in which a greater value is a lower priority.
struct IoPriority {
  int value = 0;
  auto operator<=>(const IoPriority&) const = default;
};

// A program and its first arguments, under which a job runs.
struct Wrapper {
  std::vector<std::string> words;
  bool operator==(const Wrapper&) const = default;
};

struct Description {
  std::optional<Bytes> memory;
  std::optional<Bytes> scratch;
  std::optional<Bytes> output;
  std::optional<int64_t> pids;
  std::optional<CpuShare> cpus;
  std::optional<CpuList> cpuset;
  std::optional<Duration> timeout;
  std::optional<Duration> cpu_time;

  std::optional<StorageMode> storage;
  std::vector<Bind> binds;
  std::optional<std::string> rootfs;
  std::optional<Network> network;
  std::optional<std::string> seccomp;  // a built-in profile's name, or an absolute path

  std::vector<std::string> env;  // KEY=VALUE; the last of a key wins
  std::optional<std::string> workdir;
  std::optional<std::string> nice_name;
  std::optional<mode_t> umask;
  std::vector<Rlimit> rlimits;  // the last of a resource wins

  std::optional<std::string> user;
  std::optional<std::vector<std::string>> groups;  // the primary one first
  std::optional<Capabilities> capabilities;
  std::optional<int64_t> priority;
  std::optional<IoPriority> ioprio;
  std::optional<int64_t> oom_score_adjust;
  std::vector<std::string> writepid;
  std::optional<std::string> seclabel;
  std::optional<Wrapper> invoke_with;

  bool operator==(const Description&) const = default;
};

// What a job gets where nobody said otherwise.
Description default_description();

// The values that count, of a member in which the last one wins.
std::vector<std::string> effective_env(const std::vector<std::string>& env);
std::vector<Rlimit> effective_rlimits(const std::vector<Rlimit>& rlimits);

}  // namespace brood
