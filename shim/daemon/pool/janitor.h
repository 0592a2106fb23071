// Takes down sandboxes that are done with, off the path of every request.
#pragma once

#include <list>
#include <vector>

#include "shim/daemon/events/worker.h"
#include "shim/daemon/pool/job_cgroup.h"

namespace brood::pool {

class Janitor {
 public:
  Janitor(events::Loop& loop, events::Worker& cgroup_worker)
      : loop_(loop), cgroup_worker_(cgroup_worker) {}

  // Kills the keeper, a pidfd. Once it is gone, so is all that it kept, and the cgroups follow.
  void dispose(Fd keeper, std::vector<JobCgroup> cgroups);
  bool idle() const { return dying_.empty(); }

 private:
  struct Remains {
    Fd keeper;
    std::vector<JobCgroup> cgroups;
    events::Subscription watch;
  };

  events::Loop& loop_;
  events::Worker& cgroup_worker_;
  std::list<Remains> dying_;
};

}  // namespace brood::pool
