#include "shim/daemon/events/children.h"

#include <sys/resource.h>
#include <sys/wait.h>

#include <vector>

#include "base/process.h"
#include "base/rusage.h"

namespace brood::events {

Subscription Children::watch(pid_t pid, pid_t parent, Handler handler) {
  uint64_t serial = ++serial_;
  entries_[pid] = {serial, parent, std::move(handler)};
  return Subscription([this, pid, serial] {
    auto entry = entries_.find(pid);
    if (entry != entries_.end() && entry->second.serial == serial) entries_.erase(entry);
  });
}

void Children::on_signal(Loop& loop, pid_t sender) {
  if (sender > 0) reap(sender);
  if (sweep_timer_) return;
  // Signals merge, so others may have exited too. To look for them the kernel walks through every
  // child, and there is one for each live job. That gets a hundredth of the loop's time at most.
  sweep_timer_ = loop.after(100 * sweep_cost_, [this] {
    sweep_timer_ = {};
    while (reap(-1)) {
    }
  });
}

bool Children::reap(pid_t which) {
  constexpr std::chrono::microseconds kDearestSweep{500};  // any more, and it was preempted
  int status = 0;
  rusage usage{};
  Clock::time_point began = Clock::now();
  // A worker thread waits for the programs that it starts.
  pid_t pid = wait4(which, &status, WNOHANG | __WNOTHREAD, &usage);
  if (which < 0) sweep_cost_ = std::min<Clock::duration>(Clock::now() - began, kDearestSweep);
  if (pid <= 0) return false;
  if (release_if_stopped(pid, status)) return true;
  deliver(pid, Exit{status, static_cast<uint64_t>(usage.ru_maxrss) << 10, cpu_time(usage)});
  return true;
}

void Children::deliver(pid_t pid, std::optional<Exit> exit) {
  if (auto entry = entries_.extract(pid)) entry.mapped().handler(exit);
}

void Children::adopt_from(pid_t parent) {
  std::vector<pid_t> lost;
  for (auto& [pid, entry] : entries_) {
    if (entry.parent != parent) continue;
    entry.parent = 0;
    siginfo_t ignored{};
    if (waitid(P_PID, pid, &ignored, WEXITED | WNOHANG | WNOWAIT) < 0) lost.push_back(pid);
  }
  for (pid_t pid : lost) deliver(pid, std::nullopt);
}

}  // namespace brood::events
