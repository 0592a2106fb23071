// Specialization: the steps that turn a fork of a zygote into a confined job.
// Runs in the spare, which has one thread and starts out with every capability permitted.
#pragma once

#include <functional>
#include <optional>

#include "shim/sandbox/canary.h"
#include "shim/sandbox/gate.h"
#include "shim/sandbox/inheritance.h"
#include "shim/sandbox/landlock.h"
#include "shim/sandbox/plan.h"

namespace brood::sandbox {

// What the steps work from, and what they leave for one another. It is never destroyed: after the
// last step, the filter may forbid even free().
struct Specialization {
  Preparation preparation;
  Launch launch;
  std::vector<int> kept_fds;         // stay open; the caller closes them through the gate
  std::function<void()> warm_up;     // the zygote's own code, run before parking
  std::optional<Invocation> image;   // set where no exec need follow
  std::vector<std::string> command;  // what stands before the job's arguments in `ps`
  Capabilities dropped_by_zygote;    // from its bounding set, which cannot grow again

  // For a job that goes on in its zygote's memory.
  CanaryCopies canary_copies;
  std::function<void(std::vector<std::string>&)> amend_environment;
  std::function<void()> as_the_job;  // run with the job's rights, before its filter may forbid it
  bool has_postscript = false;       // see finish_hand_over
  int channel = -1;                  // to the daemon, during the hand-over

  // What it descends from, or is to become.
  enum class Role : uint8_t {
    kJob,
    kOwnedJob,     // it has its ids, cgroups and mounts already, and no privilege over the host
    kOwnedZygote,  // it is launched as a job, and then preloads
  };
  Role role = Role::kJob;

  // For an OCI container, whose runtime has seen to these or was told to leave them.
  bool keeps_stdio = false;
  bool keeps_groups = false;
  std::function<Result<>()> await_start;  // the pause between `create` and `start`

  Gate gate;
  Fd listener;  // of the filter that was just loaded, for the daemon
  Landlock landlock;
  Fd passwd;
  Fd group;
  bool has_moved_in = false;
};

// The step that joins cgroups, for a container, which must be in them before it builds its root.
Result<> write_pid(const std::vector<PidFile>& files);

// An error names the step that failed. The process is then half confined, and must exit.
Result<> prepare(Specialization& job);
// Carries out `launch.tenancy`, once. Left out, it is done by specialize().
Result<> move_in(Specialization& job);
Result<> specialize(Specialization& job);

// The steps that an owned zygote's spare has no privilege for. Its keeper takes them in its stead.
Result<> move_in_for_spare(Tenancy tenancy, CgroupView cgroup_view, bool own_accounts);

}  // namespace brood::sandbox
