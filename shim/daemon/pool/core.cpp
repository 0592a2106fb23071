#include "shim/daemon/pool/core.h"

namespace brood::pool {

Result<std::unique_ptr<Core>> Core::make(host::Platform platform) {
  auto core = std::make_unique<Core>(Core{std::move(platform)});
  core->loop = TRY(events::Loop::make());
  core->cgroup_worker = TRY(events::Worker::make(*core->loop, "brood-cgroups"));
  core->lookup_worker = TRY(events::Worker::make(*core->loop, "brood-lookup"));
  core->bulk_worker = TRY(events::Worker::make(*core->loop, "brood-bulk"));
  core->builder = std::make_unique<Builder>(*core->loop);
  core->janitor = std::make_unique<Janitor>(*core->loop, *core->cgroup_worker);
  return core;
}

}  // namespace brood::pool
