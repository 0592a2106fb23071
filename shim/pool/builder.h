// The daemon's end of brood-builder, which is started when it is first needed, and again if it
// dies.
#pragma once

#include "shim/events/link.h"
#include "shim/sandbox/messages.h"

namespace brood::pool {

using KeeperLink = events::Link<message::FromKeeper, message::ToKeeper>;

class Builder {
 public:
  explicit Builder(events::Loop& loop) : loop_(loop) {}

  // Has a keeper cloned, connects `link` to it, and gives it its order.
  Result<> start_keeper(KeeperLink& link, KeeperLink::Handlers handlers,
                        const message::ToKeeper& order);

  // The builder exits when its channel closes.
  void stop() { link_.close(); }

 private:
  Result<> start();

  events::Loop& loop_;
  events::Link<message::FromBuilder, message::ToBuilder> link_;
};

}  // namespace brood::pool
