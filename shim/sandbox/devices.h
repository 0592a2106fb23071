// The nodes and symlinks of /dev.
#pragma once

#include "shim/sandbox/deputy.h"

namespace brood::sandbox {

struct StandardDevice {
  const char* path;
  unsigned major, minor;
};
// What every sandbox has, besides the terminals of its own /dev/pts.
inline constexpr StandardDevice kStandardDevices[] = {{"/dev/null", 1, 3},    {"/dev/zero", 1, 5},
                                                      {"/dev/full", 1, 7},    {"/dev/random", 1, 8},
                                                      {"/dev/urandom", 1, 9}, {"/dev/tty", 5, 0}};

// A job's root allows no devices, so it has binds of the host's. A container's can have its own.
enum class Nodes : uint8_t { kHosts, kOwn };
// The entries for kStandardDevices, and for the symlinks that go with them.
std::vector<RootEntry> standard_dev(Nodes nodes);

// Makes the node, or where that is not permitted, binds one. Runs with a umask of 0.
Result<> add_device(int root, const RootEntry& entry, const Deputy& deputy);

// For the deputy: a detached file system that holds the device, with its owner as `process` has it.
Result<Fd> make_device_holder(const Device& device, pid_t process);

}  // namespace brood::sandbox
