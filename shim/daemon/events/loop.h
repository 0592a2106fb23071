// The daemon's event loop: descriptors and timers, on one thread.
#pragma once

#include <sys/epoll.h>

#include <chrono>
#include <functional>
#include <map>
#include <memory>
#include <unordered_map>

#include "base/fd.h"

namespace brood::events {

using Clock = std::chrono::steady_clock;

// Calls a function when it is destroyed or replaced: the owner of a watch, a timer or a place in a
// queue. A callback may destroy its own Subscription.
class Subscription {
 public:
  Subscription() = default;
  explicit Subscription(std::function<void()> cancel) : cancel_(std::move(cancel)) {}
  Subscription(Subscription&& other) noexcept : cancel_(std::exchange(other.cancel_, nullptr)) {}
  Subscription& operator=(Subscription&& other) noexcept {
    Subscription old(std::exchange(cancel_, std::exchange(other.cancel_, nullptr)));
    return *this;
  }
  ~Subscription() {
    if (cancel_) cancel_();
  }

  explicit operator bool() const { return static_cast<bool>(cancel_); }

 private:
  std::function<void()> cancel_;
};

class Loop {
 public:
  static Result<std::unique_ptr<Loop>> make();

  // The Subscription must end before the descriptor is closed.
  Result<Subscription> watch(int fd, uint32_t events, std::function<void(uint32_t)> handler);
  void change(int fd, uint32_t events);

  // A delay of zero means once the events at hand have had their turn.
  Subscription after(Clock::duration delay, std::function<void()> handler);

  Result<> run_until(const std::function<bool()>& done);

 private:
  using TimerKey = std::pair<Clock::time_point, uint64_t>;
  struct Watch {
    uint32_t serial;
    std::shared_ptr<std::function<void(uint32_t)>> handler;
  };

  explicit Loop(Fd epoll) : epoll_(std::move(epoll)) {}
  Result<> dispatch_events();
  void fire_timers();

  Fd epoll_;
  uint64_t serial_ = 0;
  std::unordered_map<int, Watch> watches_;
  std::map<TimerKey, std::function<void()>> timers_;
};

}  // namespace brood::events
