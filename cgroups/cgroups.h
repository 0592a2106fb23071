// One interface over cgroup v1, hybrid and v2. Runs in the daemon, with its privilege.
//
//   the cgroup that Brood was started in
//   └── brood-ID          a Group: the daemon's, from claim_group()
//       ├── job-N         a JobGroup
//       └── tenant-NAME   a Group, whose limits are ceilings over all of its jobs
//           └── job-N
//
// Making and removing groups is slow, so the daemon does both on a worker thread: a Group's methods
// may be called from several threads at once. A JobGroup is used by one thread at a time.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::cgroups {

// An empty member means no limit. A limit that the host cannot enforce is an error.
struct Limits {
  std::optional<uint64_t> memory_bytes;  // RAM, with no swap
  std::optional<uint64_t> tasks;
  std::optional<uint32_t> millicpus;  // 500 is half of one CPU
  std::optional<std::string> cpuset;  // a list such as "0-2,5"

  // Advice to the kernel, for when the host runs short. cgroup v2 has no swappiness.
  std::optional<uint64_t> soft_memory_bytes;
  std::optional<uint64_t> swappiness;

  bool operator==(const Limits&) const = default;
};

// What everything in a job's group has used since the group was made.
struct Usage {
  std::chrono::nanoseconds cpu{};
  uint64_t memory_peak_bytes = 0;
  uint64_t oom_kills = 0;  // of its own processes, whichever limit the kernel acted on
  uint64_t tasks = 0;      // now; a process counts until it is reaped
  // cgroup v2 keeps no peak before Linux 5.19. The figure is then the most that usage() has seen,
  // so a caller should raise it to the ru_maxrss of the job's processes.
  bool peak_is_sampled = false;
  // Without its controller a figure is 0, and the peak counts as sampled.
  bool counts_cpu = true;
  bool counts_tasks = true;
};

// For each limit that the host cannot enforce: why, and the remedy.
struct Lacks {
  std::optional<std::string> memory;
  std::optional<std::string> tasks;
  std::optional<std::string> cpu_time;
  std::optional<std::string> cpu_share;
  std::optional<std::string> cpuset;

  static Lacks all(const std::string& cause) { return {cause, cause, cause, cause, cause}; }
  bool operator==(const Lacks&) const = default;
};

// Each name that JobPlace::controller may have on v1.
std::vector<std::string> controller_names();

// Where a job's cgroup is, in one hierarchy.
struct JobPlace {
  std::string controller;  // the hierarchy's first; empty on v2
  std::string mount;       // of the whole hierarchy
  std::string folder;      // empty if the job has no cgroup of its own there
};

// The cgroup of one job. Destroying it removes it, which waits briefly for dying processes.
class JobGroup {
 public:
  virtual ~JobGroup() = default;

  // Files by which a single-threaded process joins: it writes "0" to each. The kernel checks the
  // credentials of whoever opened them.
  virtual Result<std::vector<Fd>> open_entrances() const = 0;
  // One for each hierarchy that Brood uses.
  virtual std::vector<JobPlace> places() const = 0;

  // Writes those limits that differ from the present ones. Returns false where only a new group can
  // have them: they need a hierarchy that this one is not in, it has held more memory already,
  // or an earlier change failed half-way.
  virtual Result<bool> change_limits(const Limits& limits) = 0;

  // On the path to every verdict: a few reads of files that are open already.
  virtual Result<Usage> usage() const = 0;

  // A descriptor for an edge-triggered epoll watch (EPOLLIN | EPOLLPRI), which fires when the
  // kernel is about to kill for memory, or just has. Only usage() tells whether it was this job.
  virtual Result<Fd> watch_memory() const = 0;
};

// A cgroup that holds other groups. It must outlive them. Destroying it removes it.
class Group {
 public:
  virtual ~Group() = default;

  virtual Result<std::unique_ptr<Group>> make_group(const std::string& name,
                                                    const Limits& ceilings) = 0;
  virtual Result<std::unique_ptr<JobGroup>> make_job_group(const std::string& name,
                                                           const Limits& limits) = 0;
  // How many tasks are in it now.
  virtual Result<uint64_t> tasks() const = 0;
  virtual Lacks lacks() const = 0;
};

// Makes the daemon's group beneath the caller's own cgroup, after removing any that a dead Brood
// left there. Call it before starting threads or children, and before entering a user namespace.
// On v2 it may move the caller to a leaf or to a new systemd scope, or fork: see docs/cgroups.md.
Result<std::unique_ptr<Group>> claim_group();
// The code of its error if the caller has moved and has lost limits by that. No job may then run.
constexpr int kEscapedLimits = ENOTRECOVERABLE;

// A group that leaves out the limits in `lacks` instead of failing, for a caller that has settled
// which jobs may run without them. `group` may be null if it lacks them all.
std::unique_ptr<Group> make_do_with(std::unique_ptr<Group> group, const Lacks& lacks);

// Which of the limits that Brood sets would stop applying to a process that is written into `file`.
struct Displaced {
  bool is_cgroup_file = false;
  bool memory = false;
  bool tasks = false;
  bool cpu_share = false;
  bool cpu_time = false;
  bool cpuset = false;
};
Result<Displaced> displaced_by(int file);

}  // namespace brood::cgroups
