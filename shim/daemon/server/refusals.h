// Tells clients that are turned away why, each in the format that it speaks.
#pragma once

#include <list>

#include "shim/daemon/events/loop.h"

namespace brood::daemon {

class Refusals {
 public:
  explicit Refusals(events::Loop& loop) : loop_(loop) {}
  Refusals(const Refusals&) = delete;
  Refusals& operator=(const Refusals&) = delete;
  ~Refusals();

  // Waits a moment for the client's first bytes: Android's would take a JSON line for a pid.
  void turn_away(Fd socket, Error cause);

 private:
  struct Refused {
    Fd socket;
    Error cause;
    events::Subscription watch;
    events::Subscription timer;
  };

  void tell(std::list<Refused>::iterator refused);

  events::Loop& loop_;
  std::list<Refused> waiting_;
};

}  // namespace brood::daemon
