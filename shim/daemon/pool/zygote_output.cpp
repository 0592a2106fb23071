#include "shim/daemon/pool/zygote_output.h"

#include <poll.h>

#include <mutex>

#include "base/files.h"
#include "base/text.h"
#include "shim/daemon/events/aside.h"

namespace brood::pool {
namespace {

constexpr size_t kMostOutputBytes = 16 << 10;
// After a large read, so that a flood costs the daemon little and makes its writer wait.
constexpr std::chrono::microseconds kReadersPause{1000};
constexpr int kMostLooks = 500;

bool has_input(int pipe, int timeout_ms) {
  pollfd watched{pipe, POLLIN, 0};
  return poll(&watched, 1, timeout_ms) > 0;
}

// Looks until `is_done`, or until it has looked for long enough.
struct Lookout {
  events::Loop& loop;
  std::function<bool()> is_done;
  std::function<void()> then;
  int looks = 0;
  events::Subscription timer;

  void look_after(std::chrono::microseconds delay) {
    timer = loop.after(delay, [this] {
      if (!is_done() && ++looks < kMostLooks) return look_after(kReadersPause);
      std::exchange(then, nullptr)();
    });
  }
};

}  // namespace

struct ZygoteOutput::Tail {
  // On the thread, until no process has the other end.
  void read_from(int from) {
    char buffer[64 << 10];  // what a pipe usually holds
    for (ssize_t count = -1; count != 0;) {
      if (!has_input(from, -1)) continue;
      std::unique_lock lock(mutex);
      is_reading = true;
      lock.unlock();
      count = read(from, buffer, sizeof buffer);
      lock.lock();
      is_reading = false;
      if (count > 0) keep({buffer, static_cast<size_t>(count)});
      if (count == 0) pipe = -1;
      lock.unlock();
      if (count >= getpagesize()) usleep(kReadersPause.count());
    }
  }

  void keep(std::string_view more) {
    size_t excess = std::max(bytes.size() + more.size(), kMostOutputBytes) - kMostOutputBytes;
    size_t from_old = std::min(excess, bytes.size());
    bytes.erase(0, from_old);
    bytes += more.substr(excess - from_old);
    dropped += excess;
  }

  std::mutex mutex;
  int pipe = -1;  // the thread's
  bool is_reading = false;
  std::string bytes;
  uint64_t dropped = 0;
};

ZygoteOutput::ZygoteOutput(events::Loop& loop) : loop_(loop), tail_(std::make_shared<Tail>()) {}

Result<Fd> ZygoteOutput::open(uid_t writer) {
  Pipe pipe = TRY(make_pipe());
  TRY(check(fchown(pipe.write.get(), writer, writer), "hand over a pipe"));  // for /dev/stdout
  auto tail = std::make_shared<Tail>();
  tail->pipe = pipe.read.get();
  TRY(events::run_aside([tail, from = std::make_shared<Fd>(std::move(pipe.read))] {
    tail->read_from(Fd(std::move(*from)).get());
  }));
  tail_ = std::move(tail);
  return std::move(pipe.write);
}

void ZygoteOutput::add_line(std::string_view line) {
  std::lock_guard lock(tail_->mutex);
  bool starts_line = tail_->bytes.empty() || tail_->bytes.ends_with('\n');
  tail_->keep(fmt::format("{}brood: {}\n", starts_line ? "" : "\n", line));
}

events::Subscription ZygoteOutput::when_read(std::function<void()> then) const {
  auto is_read = [tail = tail_] {
    std::lock_guard lock(tail->mutex);
    return !tail->is_reading && !has_input(tail->pipe, 0);
  };
  auto lookout = std::make_shared<Lookout>(Lookout{loop_, is_read, std::move(then)});
  lookout->look_after({});
  return events::Subscription([lookout] {});
}

std::string ZygoteOutput::text() const {
  std::lock_guard lock(tail_->mutex);
  std::vector<std::string> lines;
  if (tail_->dropped > 0)
    lines.push_back(fmt::format("brood: {} bytes are left out", tail_->dropped));
  for (std::string_view line : split(tail_->bytes, '\n')) lines.push_back(printable(line, kWhole));
  return join(lines, "\n");
}

std::string ZygoteOutput::last_line() const {
  std::lock_guard lock(tail_->mutex);
  std::string_view text = trim(tail_->bytes);
  return printable(text.substr(text.rfind('\n') + 1), 500);
}

}  // namespace brood::pool
