#include "shim/daemon/pool/builder.h"

#include "base/log.h"
#include "base/paths.h"
#include "base/process.h"

namespace brood::pool {

Result<> Builder::start_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                               const message::ToKeeper& order) {
  Fd keepers_end = TRY(link.open(loop_, std::move(handlers)));
  TRY(link.send(order));
  return send(forker_,
              message::NewKeeper{std::move(keepers_end),
                                 std::holds_alternative<message::BuildNestedSandbox>(order)});
}

Result<> Builder::start_light_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                                     message::BuildSandbox order) {
  Fd keepers_end = TRY(link.open(loop_, std::move(handlers)));
  return send(lenders_[turn_++ % lenders_.size()],
              message::NewLightKeeper{std::move(keepers_end), std::move(order)});
}

void Builder::stop() {
  forker_.close();
  for (BuilderLink& lender : lenders_) lender.close();
}

Result<> Builder::send(BuilderLink& builder, const message::ToBuilder& request) {
  if (builder) {
    Result<> sent = builder.send(request);
    if (sent || sent.error().code != EPIPE) return context(sent, "reach the builder");
  }
  TRY(start(builder));
  return context(builder.send(request), "reach the builder");
}

Result<> Builder::start(BuilderLink& builder) {
  Fd channel = TRY(builder.open(loop_, {[](auto) {}, [] { log("a builder has died"); }}));
  std::string program = TRY(helper_path("brood-builder"));
  Result<pid_t> pid = spawn({.argv = {program}, .fds = {-1, -1, STDERR_FILENO, channel.get()}});
  if (!pid) builder.close();
  TRY(std::move(pid));
  return {};
}

}  // namespace brood::pool
