// The gateway: a job's one way out under `network outbound`.
//
//   job ── eth0 ──▶ gateway ── socket ──▶ slirp4netns ──▶ the host's network
//
// It is cloned like a keeper, as PID 1 of a namespace that holds only itself and slirp4netns, which
// so ends when it does. It sets both up with full privilege and then gives it up. It checks each
// frame outside the job's reach, so the rules hold also for a job that was granted capabilities.
#pragma once

#include "shim/helpers/keeper.h"

namespace brood::helpers {

// Reports Built once frames flow. Returns soon after the daemon closes the channel.
Result<> run_gateway(const DaemonChannel& daemon, const message::BuildGateway& order);

}  // namespace brood::helpers
