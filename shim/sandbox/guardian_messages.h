// What the daemon and a service's guardian say to each other.
#pragma once

#include "shim/sandbox/messages.h"

namespace brood::message {

// Where a service runs. Whatever is left empty stays as the host has it.
struct Surroundings {
  struct Bind {
    std::string source;
    std::string target;
    bool writable = false;
    WIRE_MEMBERS(source, target, writable)
  };

  bool own_pids = false;
  bool own_mounts = false;
  bool new_network = false;
  bool has_gateway = false;  // which adds an interface to it
  Fd network;                // a namespace to join
  std::string folder;

  // Laid over the host's files.
  std::vector<Bind> binds;
  std::optional<uint64_t> scratch_bytes;
  std::string resolver_config;
  // A job's root in place of them.
  std::optional<sandbox::RootPlan> root;
  sandbox::FurnishPlan furnishing;

  WIRE_MEMBERS(own_pids, own_mounts, new_network, has_gateway, network, folder, binds,
               scratch_bytes, resolver_config, root, furnishing)
};

// A service has its sockets as the descriptors from this one up.
constexpr int kFirstSocketFd = 3;

// The guardian's one order. It ends the service when the channel closes, or on anything further.
struct Guard {
  Surroundings surroundings;
  Fd channel;  // on which the service's process is told what a spare is
  std::vector<Fd> sockets;
  bool renames = false;  // it executes a program, which is to have a `nice-name`
  Fd output;             // a pipe to copy to the log
  uint64_t output_limit = 0;
  WIRE_MEMBERS(surroundings, channel, sockets, renames, output, output_limit)
};

struct ServiceForked {
  pid_t pid = 0;
  Fd pidfd;
  WIRE_MEMBERS(pid, pidfd)
};

// The service has exited, and nothing that it started is left.
struct Ended {
  int status = 0;
  bool overflowed = false;
  WIRE_MEMBERS(status, overflowed)
};

struct EndService {
  WIRE_MEMBERS()
};

using ToGuardian = std::variant<Guard, EndService>;
using FromGuardian = std::variant<Failed, ServiceForked, Ended>;

}  // namespace brood::message
