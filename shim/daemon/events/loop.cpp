#include "shim/daemon/events/loop.h"

namespace brood::events {
namespace {

// With the serial, an event of a descriptor that was closed cannot reach the next of its number.
epoll_event event_for(int fd, uint32_t serial, uint32_t events) {
  return {.events = events, .data = {.u64 = uint64_t{serial} << 32 | static_cast<uint32_t>(fd)}};
}

}  // namespace

Result<std::unique_ptr<Loop>> Loop::make() {
  Fd epoll = TRY(own(epoll_create1(EPOLL_CLOEXEC), "make an epoll instance"));
  return std::unique_ptr<Loop>(new Loop(std::move(epoll)));
}

Result<Subscription> Loop::watch(int fd, uint32_t events, std::function<void(uint32_t)> handler) {
  auto serial = static_cast<uint32_t>(++serial_);
  epoll_event event = event_for(fd, serial, events);
  TRY(check(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event), "watch a descriptor"));
  watches_[fd] = {serial, std::make_shared<decltype(handler)>(std::move(handler))};
  return Subscription([this, fd] {
    epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
    auto removed = watches_.extract(fd);
  });
}

void Loop::change(int fd, uint32_t events) {
  epoll_event event = event_for(fd, watches_.at(fd).serial, events);
  epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, fd, &event);
}

Subscription Loop::after(Clock::duration delay, std::function<void()> handler) {
  TimerKey key(Clock::now() + delay, ++serial_);
  timers_.emplace(key, std::move(handler));
  return Subscription([this, key] { auto removed = timers_.extract(key); });
}

Result<> Loop::run_until(const std::function<bool()>& done) {
  while (!done()) {
    TRY(dispatch_events());
    fire_timers();
  }
  return {};
}

Result<> Loop::dispatch_events() {
  timespec timeout{};
  if (!timers_.empty()) {
    int64_t wait = std::chrono::nanoseconds(timers_.begin()->first.first - Clock::now()).count();
    if (wait > 0) timeout = {wait / 1'000'000'000, wait % 1'000'000'000};
  }
  epoll_event ready[64];
  int count = epoll_pwait2(epoll_.get(), ready, std::size(ready),
                           timers_.empty() ? nullptr : &timeout, nullptr);
  if (count < 0 && errno != EINTR) return fail_errno("wait for events");

  for (int i = 0; i < count; ++i) {
    uint64_t data = ready[i].data.u64;
    auto watch = watches_.find(static_cast<int>(data & UINT32_MAX));
    if (watch == watches_.end() || watch->second.serial != data >> 32) continue;
    auto handler = watch->second.handler;  // it may end its own watch
    (*handler)(ready[i].events);
  }
  return {};
}

void Loop::fire_timers() {
  // Timers that these handlers set wait for the next turn, so that they cannot starve descriptors.
  TimerKey last(Clock::now(), serial_);
  while (!timers_.empty() && timers_.begin()->first <= last) {
    timers_.extract(timers_.begin()).mapped()();
  }
}

}  // namespace brood::events
