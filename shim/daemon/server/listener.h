// The daemon's socket file.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "shim/daemon/events/loop.h"

namespace brood::daemon {

class Listener {
 public:
  // Replaces a socket that a dead daemon left, and nothing else.
  static Result<std::unique_ptr<Listener>> open(events::Loop& loop, const std::string& path,
                                                mode_t mode, std::function<void(Fd)> on_accept);
  // Prefers a socket that the service manager passed, whose file and mode stay the manager's.
  static Result<std::unique_ptr<Listener>> adopt_or_open(events::Loop& loop,
                                                         const std::string& path, mode_t mode,
                                                         std::function<void(Fd)> on_accept);
  ~Listener();

  // Leaves a socket of the service manager's as it is.
  Result<> set_mode(mode_t mode) const;

 private:
  Listener(events::Loop& loop, std::function<void(Fd)> on_accept)
      : loop_(loop), on_accept_(std::move(on_accept)) {}
  Result<> watch();
  void accept_one();

  events::Loop& loop_;
  std::function<void(Fd)> on_accept_;
  std::string path_;  // once it is bound
  Fd socket_;
  events::Subscription watch_;
  events::Subscription pause_;
};

}  // namespace brood::daemon
