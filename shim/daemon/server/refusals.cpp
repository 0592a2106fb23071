#include "shim/daemon/server/refusals.h"

#include <unistd.h>

#include <csignal>
#include <ctime>

#include "base/sockets.h"
#include "shim/protocol/android.h"
#include "shim/protocol/reply.h"

namespace brood::daemon {
namespace {

using namespace std::chrono_literals;

constexpr auto kPatience = 250ms;
constexpr size_t kMostWaiting = 16;

// Anyone may send a descriptor whose last close waits, such as a socket with SO_LINGER, and reading
// or closing their connection may be that close. A signal ends such a wait, so while this object
// lives, its thread gets one every moment.
class Impatience {
 public:
  Impatience() {
    signal(SIGURG, [](int) {});
    sigevent event{.sigev_signo = SIGURG, .sigev_notify = SIGEV_THREAD_ID};
    event._sigev_un._tid = gettid();
    constexpr timespec kMoment{.tv_nsec = 200'000};
    constexpr itimerspec kRepeating{kMoment, kMoment};
    made_ = timer_create(CLOCK_MONOTONIC, &event, &timer_) == 0;
    if (made_) timer_settime(timer_, 0, &kRepeating, nullptr);
  }
  Impatience(const Impatience&) = delete;
  Impatience& operator=(const Impatience&) = delete;
  ~Impatience() {
    if (made_) timer_delete(timer_);
    signal(SIGURG, SIG_DFL);  // which is to ignore it
  }

 private:
  timer_t timer_{};
  bool made_ = false;
};

}  // namespace

Refusals::~Refusals() {
  while (!waiting_.empty()) tell(waiting_.begin());
}

void Refusals::turn_away(Fd socket, Error cause) {
  if (waiting_.size() >= kMostWaiting) tell(waiting_.begin());
  auto refused = waiting_.insert(waiting_.end(), {std::move(socket), std::move(cause)});
  auto watch = loop_.watch(refused->socket.get(), EPOLLIN, [=, this](uint32_t) { tell(refused); });
  if (!watch) return tell(refused);
  refused->watch = std::move(*watch);
  refused->timer = loop_.after(kPatience, [=, this] { tell(refused); });
}

void Refusals::tell(std::list<Refused>::iterator refused) {
  Impatience impatience;
  char start[4096] = {};
  bool is_android = recv(refused->socket.get(), start, sizeof start, MSG_DONTWAIT) > 0 &&
                    start[0] >= '0' && start[0] <= '9';
  (void)send_with_fds(
      refused->socket.get(),
      is_android ? protocol::android::failure_reply() : protocol::error_line("", refused->cause),
      {});
  waiting_.erase(refused);
}

}  // namespace brood::daemon
