// The sockets of `zygote` sections, which the daemon serves beside its own.
#pragma once

#include <map>

#include "shim/daemon/server/check.h"
#include "shim/daemon/server/listener.h"

namespace brood::daemon {

class ZygoteSockets {
 public:
  using Accept = std::function<void(Fd socket, const std::string& zygote)>;

  ZygoteSockets(events::Loop& loop, std::string folder, Accept accept)
      : loop_(loop), folder_(std::move(folder)), accept_(std::move(accept)) {}

  // One that stays in the config stays open. After an error, the same ones are open as before.
  Result<> configure(const CheckedConfig& checked);

 private:
  struct Socket {
    std::shared_ptr<Listener> listener;
    std::string zygote;
  };

  events::Loop& loop_;
  std::string folder_;
  Accept accept_;
  std::map<std::string, Socket> sockets_;
};

}  // namespace brood::daemon
