#include "shim/events/children.h"

#include <sys/resource.h>
#include <sys/wait.h>

#include <vector>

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

void Children::reap() {
  int status = 0;
  rusage usage{};
  // A worker thread waits for the programs that it starts.
  for (pid_t pid = 0; (pid = wait4(-1, &status, WNOHANG | __WNOTHREAD, &usage)) > 0;) {
    deliver(pid, Exit{status, static_cast<uint64_t>(usage.ru_maxrss) << 10, cpu_time(usage)});
  }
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
