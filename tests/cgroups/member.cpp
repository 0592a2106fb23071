#include "tests/cgroups/member.h"

#include <sys/mman.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <ctime>
#include <filesystem>

#include "base/files.h"
#include "tests/support/expect.h"

namespace brood::test {

Member::Member(const cgroups::JobGroup& group, const std::function<int()>& body)
    : Member(must(group.open_entrances()), body) {}

Member::Member(const std::vector<Fd>& entrances, const std::function<int()>& body) {
  Pipe joined = must(make_pipe());
  pid_ = must(check(fork(), "fork"));
  if (pid_ == 0) {
    alarm(120);  // should the test crash
    for (const Fd& entrance : entrances) {
      if (!write_all(entrance.get(), "0")) _exit(100);
    }
    // A copy of the test's descriptors would keep its groups locked.
    if (!write_all(joined.write.get(), "y") || !close_other_descriptors({})) _exit(100);
    try {
      _exit(body());
    } catch (const std::exception& error) {
      fmt::print(stderr, "{}\n", error.what());
      _exit(101);
    }
  }
  joined.write.reset();
  expect_equal(must(read_all(joined.read.get())), "y");
}

Member::~Member() {
  if (pid_ == 0) return;
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

int Member::wait() {
  int status = 0;
  must(check(waitpid(std::exchange(pid_, 0), &status, 0), "wait"));
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

int sleep_forever() {
  for (;;) pause();
}

int touch_memory(uint64_t bytes) {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) return 1;
  for (uint64_t offset = 0; offset < bytes; offset += 4096) {
    static_cast<volatile char*>(memory)[offset] = 1;
  }
  return 0;
}

int burn_cpu(std::chrono::milliseconds amount) {
  clock_t end = clock() + amount.count() * CLOCKS_PER_SEC / 1000;
  while (clock() < end) continue;
  return 0;
}

int count_forks() {
  int count = 0;
  for (pid_t child = 0; count < 20 && (child = fork()) >= 0; ++count) {
    if (child == 0) _exit(0);  // it counts until it is reaped
  }
  while (::wait(nullptr) > 0) continue;
  return count;
}

std::vector<std::string> directories_of(const cgroups::JobGroup& job) {
  std::vector<std::string> paths;
  for (const Fd& entrance : must(job.open_entrances())) {
    paths.push_back(std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", entrance.get()))
                        .parent_path());
  }
  return paths;
}

bool exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

}  // namespace brood::test
