// Starting, signalling and describing processes.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "base/fd.h"

namespace brood {

struct SpawnOptions {
  std::vector<std::string> argv;  // argv[0] is the program's path
  std::vector<std::string> env;
  std::vector<int> fds;  // the child's descriptors 0, 1, 2, 3...; -1 gives /dev/null
};

// Starts a program in a session of its own, with default signals and no other descriptor.
// Safe in a process with threads.
Result<pid_t> spawn(const SpawnOptions& options);

struct Ended {
  int status = 0;  // as from wait()
  std::string output;
};
// Runs a program to its end, and returns what it wrote to `stream`, which is 1 or 2. If that is 1,
// it has the caller's standard error.
Result<Ended> run_and_read(const std::vector<std::string>& argv, int stream);

// The effective uid as the parent user namespace has it: a rootless daemon's or engine's user.
uid_t uid_outside();

// A child can make its parent its tracer unasked, with PTRACE_TRACEME, and wait() then reports its
// stops. If `status` is such a stop, lets the child go on untraced, and returns true.
bool release_if_stopped(pid_t child, int status);

// Checks a call that makes a namespace. `kind` is its name under /proc/self/ns. The kernel says
// ENOSPC where a limit is reached, which would send the reader to the disks.
Result<> check_namespace(long result, std::string_view kind);

// The caller's variables, as "NAME=value".
std::vector<std::string> own_environment();

Result<Fd> open_pidfd(pid_t pid);
Result<> signal_pidfd(int pidfd, int signal);

// "exited with status 3" or "was killed by SIGSEGV", from a wait status.
std::string describe_status(int status);

// Marks the calling thread, and its children, as ones that preempt nobody when they wake.
void work_in_background();

// Has the calling thread, and those that it starts, run on these processors alone. With none that
// it may use, nothing changes.
void keep_to_processors(const std::vector<uint32_t>& numbers);
// Has the calling thread run where that process may.
void share_processors_with(pid_t process);

// Has the kernel kill the caller when the thread that started it ends. A change of ids undoes it.
Result<> die_with_parent();

}  // namespace brood
