#include "shim/daemon/pool/janitor.h"

#include <csignal>

#include "base/process.h"

namespace brood::pool {

void Janitor::dispose(Fd keeper, std::vector<JobCgroup> cgroups) {
  auto remains = dying_.insert(dying_.end(), {std::move(keeper), std::move(cgroups)});
  auto sweep = [this, remains](uint32_t /*events*/) {
    cgroup_worker_.discard(std::move(remains->cgroups));
    dying_.erase(remains);
  };
  if (!remains->keeper) return sweep(0);
  (void)signal_pidfd(remains->keeper.get(), SIGKILL);  // fails only if it is dead already
  Result<events::Subscription> watch = loop_.watch(remains->keeper.get(), EPOLLIN, sweep);
  if (!watch) return sweep(0);
  remains->watch = std::move(*watch);
}

}  // namespace brood::pool
