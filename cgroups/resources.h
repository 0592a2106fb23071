// All that can be asked of a cgroup, in the terms of the OCI specification. A job's limits are a
// part. An empty member is left as it is, and -1 lifts a limit.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace brood::cgroups {

struct DeviceRule {
  // The values are those of BPF_DEVCG_ACC_*.
  static constexpr unsigned kMknod = 1, kRead = 2, kWrite = 4, kAnyAccess = 7;
  static constexpr int64_t kAny = -1;

  bool allow = false;
  char type = 'a';  // 'c', 'b', or 'a' for both
  int64_t major = kAny;
  int64_t minor = kAny;
  unsigned access = kAnyAccess;

  bool operator==(const DeviceRule&) const = default;
};

struct Resources {
  using Number = std::optional<int64_t>;
  using Pairs = std::vector<std::pair<std::string, std::string>>;

  struct Memory {
    Number limit, reservation, kernel, kernel_tcp, swappiness;
    Number swap;  // memory and swap together
    std::optional<bool> disable_oom_killer, use_hierarchy;
    bool check_before_update = false;
  } memory;

  struct Cpu {
    Number shares, quota, burst, period, realtime_runtime, realtime_period, idle;
    std::string cpus, mems;
  } cpu;

  // Each pair is "MAJOR:MINOR" and a number.
  struct BlockIo {
    Number weight, leaf_weight;
    Pairs weights, leaf_weights, read_bps, write_bps, read_iops, write_iops;
  } block_io;

  Number pids;
  Pairs hugepages;  // a page size such as "2MB", and bytes
  Number network_class;
  Pairs network_priorities;  // an interface, and its priority
  Pairs rdma;                // a device, and "hca_handle=N hca_object=N"
  Pairs unified;             // a file of cgroup v2, and its text
  std::vector<DeviceRule> devices;
};

// The weight on v2 that runc and crun give to `shares`: 1 for 2, 100 for 1024, 10000 for 262144.
int64_t shares_to_weight(int64_t shares);

}  // namespace brood::cgroups
