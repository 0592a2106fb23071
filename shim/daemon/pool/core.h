// What the daemon's parts share: the platform, the loop, its worker threads and the builder.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "shim/events/children.h"
#include "shim/events/worker.h"
#include "shim/platform/platform.h"
#include "shim/pool/builder.h"
#include "shim/pool/janitor.h"

namespace brood::pool {

// Members end in reverse order: the workers finish removing job cgroups before their parent goes.
struct Host : platform::Platform {
  // Starts the threads.
  static Result<std::unique_ptr<Host>> make(platform::Platform platform);

  std::unique_ptr<events::Loop> loop;
  events::Children children;

  // Three threads, so that neither a disk nor a large request delays the next spare.
  std::unique_ptr<events::Worker> cgroup_worker;
  std::unique_ptr<events::Worker> lookup_worker;  // paths, users and profiles that a request names
  std::unique_ptr<events::Worker> bulk_worker;    // long requests and replies

  std::unique_ptr<Builder> builder;
  std::unique_ptr<Janitor> janitor;
  bool has_made_gateways = false;  // which outlive their sandboxes
};

}  // namespace brood::pool
