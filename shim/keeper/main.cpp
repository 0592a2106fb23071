// brood-builder: clones a keeper whenever the daemon asks. Runs with the daemon's privilege.
//
// It exists so that keepers are copies of a tiny process that never saw a request, and so that
// making namespaces does not hold up the daemon's loop.

#include <sched.h>
#include <sys/syscall.h>

#include <csignal>

#include "base/log.h"
#include "base/process.h"
#include "shim/keeper/keeper.h"

namespace brood {
namespace {

Result<> serve() {
  TRY(die_with_parent());
  work_in_background();
  Channel<message::ToBuilder, message::FromBuilder> daemon{Fd(message::kChannelFd)};
  while (std::optional<message::ToBuilder> order = TRY(daemon.receive())) {
    keeper::DaemonChannel channel(std::move(std::get<message::NewKeeper>(*order).channel));
    // As the daemon's own child, the keeper dies with the daemon, and outlives this process.
    Result<long> pid = check(syscall(SYS_clone, CLONE_NEWPID | CLONE_PARENT | SIGCHLD, 0, 0, 0, 0),
                             "make a pid namespace");
    if (!pid) {
      (void)channel.send(message::Failed{pid.error().message});
    } else if (*pid == 0) {
      close(daemon.fd());
      keeper::run(channel);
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
