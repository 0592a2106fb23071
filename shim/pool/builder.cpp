#include "shim/pool/builder.h"

#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"

namespace brood::pool {

Result<> Builder::start_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                               const message::ToKeeper& order) {
  Fd keepers_end = TRY(link.open(loop_, std::move(handlers)));
  TRY(link.send(order));
  message::ToBuilder request = message::NewKeeper{std::move(keepers_end)};
  if (link_) {
    Result<> sent = link_.send(request);
    if (sent || sent.error().code != EPIPE) return context(sent, "reach the builder");
  }
  TRY(start());
  return context(link_.send(request), "reach the builder");
}

Result<> Builder::start() {
  Fd channel = TRY(link_.open(loop_, {[](auto) {}, [] { log("the builder has died"); }}));
  std::string program = TRY(helper_path("brood-builder"));
  Result<pid_t> pid = spawn({.argv = {program}, .fds = {-1, -1, STDERR_FILENO, channel.get()}});
  if (!pid) link_.close();
  TRY(std::move(pid));
  return {};
}

}  // namespace brood::pool
