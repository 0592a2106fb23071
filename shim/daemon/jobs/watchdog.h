// Watches a running job for what the daemon must act on: its deadlines, a kill for memory, and a
// system call that its profile forbids.
#pragma once

#include <functional>
#include <set>
#include <string>

#include "policy/description.h"
#include "shim/daemon/events/loop.h"
#include "shim/daemon/jobs/verdict.h"

namespace brood::jobs {

class Watchdog {
 public:
  // `alarm` must not destroy the Watchdog. With `learned`, every call is listed there and allowed.
  Watchdog(events::Loop& loop, const cgroups::JobGroup& cgroup, const Description& description,
           std::set<std::string>* learned, std::function<void(Intervention)> alarm);

  // The payload has control, so the filter's listener is there, unless it is -1.
  void on_started(int listener, bool rarely_notifies);

 private:
  void begin_watching();
  Result<> watch_descriptors();
  void check_cpu_time();
  void check_memory(int looks_left);
  void on_notification(uint32_t events);

  events::Loop& loop_;
  const cgroups::JobGroup& cgroup_;
  int listener_ = -1;
  std::optional<Duration> cpu_limit_;
  std::set<std::string>* learned_;
  std::function<void(Intervention)> alarm_;

  events::Subscription deadline_;
  events::Subscription cpu_timer_;
  events::Subscription settle_timer_;
  Fd memory_events_;
  events::Subscription memory_watch_;
  events::Subscription memory_timer_;
  events::Subscription listener_watch_;
};

}  // namespace brood::jobs
