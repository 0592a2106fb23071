// brood-builder: clones a keeper whenever the daemon asks.
//
// It runs with the daemon's privilege, and so does each keeper until its sandbox is built. It
// trusts the daemon, and hears from nobody else. It does not trust a rootfs, or a folder that jobs
// write to.
//
// The daemon could clone keepers itself, with one process fewer. But each would be a copy of memory
// that holds other tenants' requests, and making namespaces would hold up the daemon's loop.

#include <sys/syscall.h>

#include "base/log.h"
#include "base/process.h"
#include "shim/helpers/keeper.h"
#include "shim/helpers/light_keeper.h"

namespace brood {
namespace {

void fork_keeper(message::NewKeeper order) {
  helpers::DaemonChannel channel(std::move(order.channel));
  int flags = order.nests ? helpers::kCloneFlags & ~CLONE_NEWPID : helpers::kCloneFlags;
  long pid = syscall(SYS_clone, flags, 0, 0, 0, 0);
  if (Result<> cloned = check_namespace(pid, "pid"); !cloned) {
    (void)channel.send(message::Failed{cloned.error().message});
  } else if (pid == 0) {
    close(message::kChannelFd);
    helpers::run(channel);
  }
}

Result<> serve() {
  TRY(die_with_parent());
  work_in_background();
  Channel<message::ToBuilder, message::FromBuilder> daemon{Fd(message::kChannelFd)};
  while (std::optional<message::ToBuilder> order = TRY(daemon.receive())) {
    if (auto* light = std::get_if<message::NewLightKeeper>(&*order)) {
      helpers::start_light_keeper(std::move(*light));
    } else {
      fork_keeper(std::get<message::NewKeeper>(std::move(*order)));
    }
  }
  return {};
}

}  // namespace
}  // namespace brood

int main() {
  brood::Result<> served = brood::serve();
  if (!served) brood::log("builder: {}", served.error().message);
  return served ? 0 : 1;
}
