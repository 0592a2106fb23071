// Processes for the cgroup tests to limit, count and kill.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <vector>

#include "cgroups/cgroups.h"

namespace brood::test {

constexpr uint64_t kMiB = 1 << 20;

// A child that runs `body` and exits with what it returns. It is killed when its owner goes.
class Member {
 public:
  // Returns once the child has joined `group`.
  Member(const cgroups::JobGroup& group, const std::function<int()>& body);
  explicit Member(const std::function<int()>& body) : Member(std::vector<Fd>(), body) {}
  Member(const Member&) = delete;
  Member& operator=(const Member&) = delete;
  ~Member();

  pid_t pid() const { return pid_; }
  // The exit code, or 128 and the signal.
  int wait();

 private:
  Member(const std::vector<Fd>& entrances, const std::function<int()>& body);

  pid_t pid_ = 0;
};

// Bodies.
int sleep_forever();
int touch_memory(uint64_t bytes);
int burn_cpu(std::chrono::milliseconds amount);
// Forks until it is refused, 20 times at most, and returns how many children it got.
int count_forks();

// The directory of the job's cgroup in each hierarchy that it is in.
std::vector<std::string> directories_of(const cgroups::JobGroup& job);
bool exists(const std::string& path);

}  // namespace brood::test
