// What the daemon checks of an owned zygote and its spares, of whose words it believes none.
//
// Their messages are vetted as they are read. What counts about a process is read from /proc.
//
// A check cannot be the wall, since the process runs on after it. The walls are elsewhere: a spare
// has no more privilege than its zygote, and it is handed nothing but its owner's request. So a
// zygote that wins a race here has what it had before. The check keeps a job from being called
// confined when it is not, and what it finds cannot be undone: without a capability, a process can
// neither regain one nor leave a namespace.
#pragma once

#include <string_view>

#include "shim/sandbox/messages.h"

namespace brood::pool {

// Each refuses what an honest sender never says, and makes all text safe to show.
Result<> vet_zygote(message::FromZygote& news);
Result<> vet_spare(message::FromSpare& news);

// The lines of /proc/PID/status that matter.
struct ProcessStatus {
  std::vector<pid_t> pids;  // from the daemon's pid namespace inward
  pid_t parent = 0;
  std::vector<uint64_t> ids;  // every uid and gid
  uint64_t capabilities = 0;  // in any of its sets
  bool no_new_privileges = false;
  uint64_t filters = 0;
  uint64_t threads = 0;

  static Result<ProcessStatus> parse(std::string_view text);
};

// A live process, known by a pidfd that may have come from anywhere.
class Suspect {
 public:
  static Result<Suspect> find(int pidfd);

  pid_t pid() const { return status_.pids.front(); }
  const ProcessStatus& status() const { return status_; }
  Result<Fd> open_namespace(int kind) const;
  // Fails unless it is in that namespace, and has no id but `uid`.
  Result<> check_inside(const sandbox::Namespace& space, uid_t uid) const;

 private:
  Fd folder_;  // in /proc. It cannot come to stand for another process
  ProcessStatus status_;
};

// What a parked spare must be.
struct Confinement {
  uid_t uid = 0;
  pid_t parent = 0;
  uint64_t filters = 0;  // at least
  const sandbox::Namespace& users;
  const std::vector<sandbox::Namespace>& namespaces;
};
Result<> check_confined(int pidfd, const Confinement& wanted);

}  // namespace brood::pool
