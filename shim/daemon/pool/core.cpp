#include "shim/pool/host.h"

namespace brood::pool {

Result<std::unique_ptr<Host>> Host::make(platform::Platform platform) {
  auto host = std::make_unique<Host>(Host{std::move(platform)});
  host->loop = TRY(events::Loop::make());
  host->cgroup_worker = TRY(events::Worker::make(*host->loop, "brood-cgroups"));
  host->lookup_worker = TRY(events::Worker::make(*host->loop, "brood-lookup"));
  host->bulk_worker = TRY(events::Worker::make(*host->loop, "brood-bulk"));
  host->builder = std::make_unique<Builder>(*host->loop);
  host->janitor = std::make_unique<Janitor>(*host->loop, *host->cgroup_worker);
  return host;
}

}  // namespace brood::pool
