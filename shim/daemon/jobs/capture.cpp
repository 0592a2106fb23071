#include "shim/daemon/jobs/capture.h"

#include <poll.h>

#include <algorithm>
#include <mutex>

#include "base/files.h"
#include "base/sockets.h"
#include "shim/daemon/events/aside.h"
#include "shim/daemon/jobs/job_stdio.h"

namespace brood::jobs {

struct Capture::Copier {
  struct Stream {
    Fd pipe;
    std::string bytes;
  };

  void run() {
    // The pipes are closed last, and here: that too may wait.
    Fd pipes[3];
    Fd own_line = std::move(line);
    std::lock_guard lock(mutex);
    feed();
    for (bool is_last_round = false; !is_last_round && !overflowed;) {
      pollfd watched[] = {{own_line.get(), POLLIN, 0},
                          {in.pipe.get(), POLLOUT, 0},
                          {out.pipe.get(), POLLIN, 0},
                          {err.pipe.get(), POLLIN, 0}};
      if (poll(watched, std::size(watched), -1) < 0) continue;
      is_last_round = watched[0].revents != 0;
      if (watched[1].revents != 0) feed();
      for (Stream* stream : {&out, &err}) {
        while (collect(*stream) && is_last_round) {
        }
      }
    }
    for (Fd* place = pipes; Stream * stream : {&in, &out, &err}) *place++ = std::move(stream->pipe);
  }

  void feed() {
    ssize_t count = write(in.pipe.get(), in.bytes.data() + fed, in.bytes.size() - fed);
    if (count < 0 && errno == EAGAIN) return;
    if (count > 0) fed += count;
    if (count < 0 || fed == in.bytes.size()) in = {};
  }

  // Returns whether there may be more to read now.
  bool collect(Stream& stream) {
    if (!stream.pipe) return false;
    char buffer[65536];
    ssize_t count = read(stream.pipe.get(), buffer, sizeof buffer);
    if (count == 0) stream.pipe.reset();
    if (count <= 0) return false;
    size_t kept = std::min<uint64_t>(count, room);
    stream.bytes.append(buffer, kept);
    room -= kept;
    overflowed = overflowed || kept < static_cast<size_t>(count);
    return !overflowed;
  }

  std::mutex mutex;  // the thread's, until it has closed the line
  Fd line;
  Stream in, out, err;
  size_t fed = 0;
  uint64_t room = 0;
  bool overflowed = false;
};

Capture::Capture(std::optional<Bytes> limit, std::function<void()> on_end)
    : copier_(std::make_shared<Copier>()), on_end_(std::move(on_end)) {
  copier_->room = std::min(limit.value_or(kUsualLimit), kGreatestLimit).count;
}

Result<std::vector<Fd>> Capture::open(events::Loop& loop, std::string input) {
  std::vector<Fd> for_job;
  for (Copier::Stream* stream : {&copier_->in, &copier_->out, &copier_->err}) {
    Pipe pipe = TRY(make_pipe());
    if (stream == &copier_->in) std::swap(pipe.read, pipe.write);
    stream->pipe = std::move(pipe.read);
    TRY(set_nonblocking(stream->pipe.get()));
    TRY(let_job_reopen(pipe.write.get()));
    for_job.push_back(std::move(pipe.write));
  }
  copier_->in.bytes = std::move(input);
  std::tie(line_, copier_->line) = TRY(make_socket_pair(SOCK_STREAM));
  events::Subscription watch = TRY(loop.watch(line_.get(), EPOLLIN, [this](uint32_t) {
    watch_ = {};
    on_end_();
  }));
  TRY(events::run_aside([copier = copier_] { copier->run(); }));
  watch_ = std::move(watch);
  return for_job;
}

void Capture::finish() const {
  if (is_copying()) shutdown(line_.get(), SHUT_WR);
}

bool Capture::overflowed() const {
  std::lock_guard lock(copier_->mutex);
  return copier_->overflowed;
}

protocol::Outcome::Captured Capture::take() {
  std::lock_guard lock(copier_->mutex);
  return {std::move(copier_->out.bytes), std::move(copier_->err.bytes)};
}

}  // namespace brood::jobs
