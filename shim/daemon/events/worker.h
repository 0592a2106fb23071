// A thread for work that is too slow for the loop. It does one task at a time, in order.
#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "shim/daemon/events/loop.h"

namespace brood::events {

class Worker {
 public:
  static Result<std::unique_ptr<Worker>> make(Loop& loop, const char* name);
  // Finishes the tasks that it has, and delivers no more results.
  ~Worker();

  // Runs `work` on the thread, then `done` with its result on the loop, unless the Subscription has
  // ended by then. `work` must own all that it uses.
  template <class Work, class Done>
  [[nodiscard]] Subscription run(Work work, Done done) {
    struct Task {
      Work work;
      std::optional<std::invoke_result_t<Work&>> result;
      std::optional<Done> done;
    };
    auto task = std::make_shared<Task>(Task{std::move(work), std::nullopt, std::move(done)});
    enqueue({[task] { task->result.emplace(task->work()); },
             [task] {
               if (!task->done) return;
               Done deliver = *std::move(task->done);
               deliver(*std::move(task->result));
             }});
    return Subscription([weak = std::weak_ptr(task)] {
      if (auto pending = weak.lock()) pending->done.reset();
    });
  }

  // Destroys `object` on the thread.
  template <class T>
  void discard(T object) {
    enqueue({[owned = std::make_shared<std::optional<T>>(std::move(object))] { owned->reset(); }});
  }

 private:
  struct Entry {
    std::function<void()> work;
    std::function<void()> done;
  };

  Worker() = default;
  void enqueue(Entry entry);
  void work_until_stopped();
  void deliver_results();

  std::mutex mutex_;
  std::condition_variable has_work_;
  std::deque<Entry> waiting_;
  std::deque<Entry> finished_;
  bool stopping_ = false;

  Fd bell_;
  Subscription bell_watch_;
  std::thread thread_;
};

}  // namespace brood::events
