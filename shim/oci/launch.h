// The runtime's side of starting a process in a container, which `create`, `start` and `exec`
// share.
#pragma once

#include "base/flags.h"
#include "shim/oci/container.h"

namespace brood::oci {

struct LaunchOptions {
  std::string pid_file;
  std::string pidfd_socket;
  std::string console_socket;
  bool detach = false;
  int preserved_fds = 0;  // how many of the caller's, from 3 up, the process gets

  std::vector<flags::Flag> flags();
  // Whether a terminal would have somewhere to go, and a console socket something to get.
  Result<> check_terminal(const Process& process) const;
};

// Starts the child with those of the process's attributes that it could not give itself from
// within a user namespace.
Result<Child> start_child(const Birth& birth, const Process& process);

// Puts the child in the unified hierarchy, and returns the files by which it joins the others.
// Each of `subgroups` names a cgroup beneath the container's: "PATH" or "CONTROLLER,...:PATH".
Result<std::vector<sandbox::PidFile>> admit(const Container& container, const Child& child,
                                            const Words& subgroups = {});

// The process's user as the runtime knows it. `pid` is in the container's user namespace.
std::optional<uid_t> host_uid_of(const Config& config, const Process& process, pid_t pid);

// Programs open /dev/stdout, which only the owner of the pipe behind it may do.
void give_away_pipes(const Child& child, const Config& config, const Process& process);

// If the process has a terminal, returns its master, unless that goes to a console socket.
Result<Fd> take_terminal(Child& child, const Process& process, const LaunchOptions& options);

// Tells the engine of the process, by --pid-file and --pidfd-socket. `kind` is runc's word for it.
Result<> announce(const LaunchOptions& options, pid_t pid, std::string_view kind);

// Returns once the process has executed its program. Gives its seccomp listener to the agent.
Result<> await_exec(const sandbox::ChildChannel& channel, const Config& config,
                    const Container& container, pid_t pid);

}  // namespace brood::oci
