// What the daemon's parts share: the loop, its worker threads, the builder and the top cgroup.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "cgroups/cgroups.h"
#include "shim/events/children.h"
#include "shim/events/worker.h"
#include "shim/plan/ids.h"
#include "shim/plan/resolver.h"
#include "shim/pool/builder.h"
#include "shim/pool/janitor.h"

namespace brood::pool {

// Members end in reverse order: the workers finish removing job cgroups before their parent goes.
struct Host {
  // Claims the daemon's cgroup, and starts the threads.
  static Result<std::unique_ptr<Host>> make(plan::Resolver resolver);

  std::shared_ptr<cgroups::Group> cgroup;
  plan::Ids ids;
  plan::Resolver resolver;
  std::unique_ptr<events::Loop> loop;
  events::Children children;

  // Three threads, so that neither a disk nor a large request delays the next spare.
  std::unique_ptr<events::Worker> cgroup_worker;
  std::unique_ptr<events::Worker> lookup_worker;  // paths, users and profiles that a request names
  std::unique_ptr<events::Worker> bulk_worker;    // long requests and replies

  std::unique_ptr<Builder> builder;
  std::unique_ptr<Janitor> janitor;
};

}  // namespace brood::pool
