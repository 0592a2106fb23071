// Quantities and names, parsed once from what people write.
#pragma once

#include <chrono>
#include <compare>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"

namespace brood {

struct Bytes {
  uint64_t count = 0;
  auto operator<=>(const Bytes&) const = default;
};

using Duration = std::chrono::microseconds;

struct CpuShare {
  uint32_t millicpus = 0;
  auto operator<=>(const CpuShare&) const = default;
};

struct CpuList {
  std::vector<uint32_t> cpus;  // sorted, without repeats
  bool operator==(const CpuList&) const = default;
};

// "4096", "256M", "256mb", "1.5 GiB". Every unit is a power of 1024.
Result<Bytes> parse_bytes(std::string_view text);
// "500ms", "2s", "1.5 min". The unit is required, since both seconds and milliseconds are usual.
Result<Duration> parse_duration(std::string_view text);
Result<CpuShare> parse_cpu_share(std::string_view text);
Result<CpuList> parse_cpu_list(std::string_view text);
Result<int64_t> parse_integer(std::string_view text, int64_t least, int64_t most);
// "TERM", "SIGTERM" or "15".
Result<int> parse_signal(std::string_view text);

std::string to_string(Bytes size);
std::string to_string(Duration duration);
std::string to_string(CpuShare share);
std::string to_string(const CpuList& list);

// Passes names of 1 to 64 letters, digits, '.', '_' and '-' that start with a letter, digit or '_'.
// Such a name is one path component, and is safe in a cgroup's name, a log line and /etc/passwd.
Result<> check_name(std::string_view name);

class TenantName {
 public:
  static Result<TenantName> parse(std::string_view text);
  const std::string& str() const { return name_; }
  bool operator==(const TenantName&) const = default;
  bool operator<(const TenantName& other) const { return name_ < other.name_; }

 private:
  explicit TenantName(std::string_view name) : name_(name) {}
  std::string name_;
};

// What a tenant may keep in /storage.
struct Quota {
  Bytes bytes;
  uint64_t inodes = 0;
  bool operator==(const Quota&) const = default;
};

}  // namespace brood
