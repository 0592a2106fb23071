// The daemon's end of the brood-builder processes. Each is started when it is first needed, and
// again if it dies.
#pragma once

#include <array>

#include "shim/daemon/events/link.h"
#include "shim/sandbox/messages.h"

namespace brood::pool {

using KeeperLink = events::Link<message::FromKeeper, message::ToKeeper>;

class Builder {
 public:
  explicit Builder(events::Loop& loop) : loop_(loop) {}

  // Both have a keeper cloned, connect `link` to it, and give it its order.
  Result<> start_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                        const message::ToKeeper& order);
  Result<> start_light_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                              message::BuildSandbox order);

  // A builder exits when its channel closes.
  void stop();

 private:
  using BuilderLink = events::Link<message::FromBuilder, message::ToBuilder>;

  Result<> send(BuilderLink& builder, const message::ToBuilder& request);
  Result<> start(BuilderLink& builder);

  events::Loop& loop_;
  BuilderLink forker_;
  // One that lends its memory makes one keeper at a time, so several take turns.
  std::array<BuilderLink, 4> lenders_;
  size_t turn_ = 0;
};

}  // namespace brood::pool
