#include "shim/daemon/events/aside.h"

#include <pthread.h>

#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>

namespace brood::events {
namespace {

constexpr std::chrono::seconds kLongestIdleness{1};  // for all but one

class AsideThreads {
 public:
  Result<> run(std::function<void()> work) {
    std::unique_lock lock(mutex_);
    if (idle_ <= waiting_.size()) {
      try {
        std::thread([this] { serve(); }).detach();
      } catch (const std::system_error& error) {
        return fail_code(error.code().value(), "start a thread");
      }
      ++idle_;
    }
    waiting_.push_back(std::move(work));
    lock.unlock();
    has_work_.notify_one();
    return {};
  }

 private:
  void serve() {
    pthread_setname_np(pthread_self(), "brood-aside");
    auto has_work = [this] { return !waiting_.empty(); };
    std::unique_lock lock(mutex_);
    while (true) {
      if (!has_work_.wait_for(lock, kLongestIdleness, has_work) && idle_ > 1) break;
      has_work_.wait(lock, has_work);
      --idle_;
      std::function<void()> work = std::move(waiting_.front());
      waiting_.pop_front();
      lock.unlock();
      std::exchange(work, nullptr)();
      lock.lock();
      ++idle_;
    }
    --idle_;
  }

  std::mutex mutex_;
  std::condition_variable has_work_;
  std::deque<std::function<void()>> waiting_;
  size_t idle_ = 0;
};

}  // namespace

Result<> run_aside(std::function<void()> work) {
  static auto* threads = new AsideThreads();  // never destroyed, since a thread may never return
  return threads->run(std::move(work));
}

// With no thread to be had, they are closed here after all.
void close_aside(std::vector<Fd> fds) {
  if (fds.empty()) return;
  (void)run_aside([held = std::make_shared<std::vector<Fd>>(std::move(fds))] { held->clear(); });
}

void close_aside(Fd fd) {
  std::vector<Fd> fds;
  fds.push_back(std::move(fd));
  close_aside(std::move(fds));
}

}  // namespace brood::events
