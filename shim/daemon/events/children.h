// Wait statuses: of the daemon's own children, and of jobs, which their zygotes reap and report.
// The daemon is a subreaper, so the jobs of a zygote that dies become its own children.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <unordered_map>

#include "shim/daemon/events/loop.h"

namespace brood::events {

struct Exit {
  int status = 0;
  uint64_t peak_rss_bytes = 0;
  std::chrono::microseconds cpu{};  // with that of the children that it waited for
};

class Children {
 public:
  // Empty if the parent died between reaping the process and reporting it.
  using Handler = std::function<void(std::optional<Exit>)>;

  // `parent` is the zygote that will report it, or 0 for the daemon's own child.
  Subscription watch(pid_t pid, pid_t parent, Handler handler);

  // On SIGCHLD.
  void on_signal(Loop& loop, pid_t sender);
  void deliver(pid_t pid, std::optional<Exit> exit);
  // Call it once `parent` is reaped and all its reports are read.
  void adopt_from(pid_t parent);

 private:
  // One child, or with -1 any. Returns whether it had exited.
  bool reap(pid_t which);

  struct Entry {
    uint64_t serial;
    pid_t parent;
    Handler handler;
  };
  std::unordered_map<pid_t, Entry> entries_;
  uint64_t serial_ = 0;
  Subscription sweep_timer_;
  Clock::duration sweep_cost_{};
};

}  // namespace brood::events
