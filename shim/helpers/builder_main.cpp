// brood-builder: clones a keeper whenever the daemon asks. Runs with the daemon's privilege.
//
// It exists so that keepers are copies of a tiny process that never saw a request, and so that
// making namespaces does not hold up the daemon's loop.

#include <sys/syscall.h>

#include "base/log.h"
#include "base/process.h"
#include "shim/helpers/keeper.h"
#include "shim/helpers/light_keeper.h"

namespace brood {
namespace {

void fork_keeper(message::NewKeeper order) {
  helpers::DaemonChannel channel(std::move(order.channel));
  long pid = syscall(SYS_clone, helpers::kCloneFlags, 0, 0, 0, 0);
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
