// What the daemon's parts share: the platform, the loop, its worker threads and the builder.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "shim/daemon/events/children.h"
#include "shim/daemon/events/worker.h"
#include "shim/daemon/pool/builder.h"
#include "shim/daemon/pool/janitor.h"
#include "shim/host/platform.h"

namespace brood::pool {

// Members end in reverse order: the workers finish removing job cgroups before their parent goes.
struct Core : host::Platform {
  // Starts the threads.
  static Result<std::unique_ptr<Core>> make(host::Platform platform);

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
