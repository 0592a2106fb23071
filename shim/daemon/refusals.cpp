#include "shim/daemon/refusals.h"

#include "base/sockets.h"
#include "shim/protocol/android.h"
#include "shim/protocol/reply.h"

namespace brood::daemon {
namespace {

using namespace std::chrono_literals;

constexpr auto kPatience = 250ms;
constexpr size_t kMostWaiting = 16;

}  // namespace

void Refusals::turn_away(Fd socket, Error cause) {
  if (waiting_.size() >= kMostWaiting) tell(waiting_.begin());
  auto refused = waiting_.insert(waiting_.end(), {std::move(socket), std::move(cause)});
  auto watch = loop_.watch(refused->socket.get(), EPOLLIN, [=, this](uint32_t) { tell(refused); });
  if (!watch) return tell(refused);
  refused->watch = std::move(*watch);
  refused->timer = loop_.after(kPatience, [=, this] { tell(refused); });
}

void Refusals::tell(std::list<Refused>::iterator refused) {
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
