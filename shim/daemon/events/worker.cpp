#include "shim/daemon/events/worker.h"

#include <pthread.h>
#include <sys/eventfd.h>

#include <system_error>

#include "base/process.h"

namespace brood::events {

Result<std::unique_ptr<Worker>> Worker::make(Loop& loop, const char* name) {
  std::unique_ptr<Worker> worker(new Worker());
  Worker* self = worker.get();
  self->bell_ = TRY(own(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "make an eventfd"));
  self->bell_watch_ =
      TRY(loop.watch(self->bell_.get(), EPOLLIN, [self](uint32_t) { self->deliver_results(); }));
  try {
    self->thread_ = std::thread([self] { self->work_until_stopped(); });
  } catch (const std::system_error& error) {
    return fail_code(error.code().value(), "start a thread");
  }
  pthread_setname_np(self->thread_.native_handle(), name);
  return worker;
}

Worker::~Worker() {
  {
    std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  has_work_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void Worker::enqueue(Entry entry) {
  {
    std::lock_guard lock(mutex_);
    waiting_.push_back(std::move(entry));
  }
  has_work_.notify_one();
}

void Worker::work_until_stopped() {
  work_in_background();
  std::unique_lock lock(mutex_);
  while (true) {
    has_work_.wait(lock, [this] { return stopping_ || !waiting_.empty(); });
    if (waiting_.empty()) return;
    Entry entry = std::move(waiting_.front());
    waiting_.pop_front();
    lock.unlock();
    entry.work();
    lock.lock();
    if (!entry.done) continue;
    finished_.push_back(std::move(entry));
    if (finished_.size() > 1) continue;
    lock.unlock();
    eventfd_write(bell_.get(), 1);
    lock.lock();
  }
}

void Worker::deliver_results() {
  eventfd_t ignored = 0;
  eventfd_read(bell_.get(), &ignored);
  std::deque<Entry> finished;
  {
    std::lock_guard lock(mutex_);
    finished.swap(finished_);
  }
  for (Entry& entry : finished) entry.done();
}

}  // namespace brood::events
