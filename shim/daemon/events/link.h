// A Channel on the loop.
#pragma once

#include <functional>
#include <memory>

#include "base/channel.h"
#include "base/files.h"

#include "shim/daemon/events/loop.h"

namespace brood::events {

// Both handlers may destroy the Link.
template <class In, class Out>
class Link {
 public:
  struct Handlers {
    std::function<void(In)> on_message;
    std::function<void()> on_closed;  // once; a message that cannot be read closes it too
  };

  // Connects this link to a new socket, and returns the other end, which blocks.
  Result<Fd> open(Loop& loop, Handlers handlers) {
    close();
    auto [near, far] = TRY(make_socket_pair(SOCK_SEQPACKET));
    TRY(set_nonblocking(near.get()));
    watch_ = TRY(loop.watch(near.get(), EPOLLIN, [this](uint32_t) { read_one(); }));
    channel_ = Channel<In, Out>(std::move(near));
    handlers_ = std::make_shared<Handlers>(std::move(handlers));
    return std::move(far);
  }

  void close() {
    watch_ = {};
    channel_ = {};
  }

  // Closes the link, but not its socket.
  Fd release() {
    watch_ = {};
    return Fd(channel_.release());
  }

  explicit operator bool() const { return static_cast<bool>(channel_); }
  Result<> send(const Out& message) const {
    return channel_ ? channel_.send(message) : fail_code(EPIPE, "send");
  }

  // Why it closed: what went wrong at this end, or else `otherwise`.
  std::string why_closed(std::string_view otherwise) const {
    return failure_.empty() ? std::string(otherwise) : failure_;
  }

  // Handles the next message now, if there is one. Returns whether there may be more.
  bool read_one() {
    if (!channel_) return false;
    Result<std::optional<In>> message = channel_.receive();
    if (!message && message.error().code == EAGAIN) return false;
    std::shared_ptr<Handlers> handlers = handlers_;
    if (message && *message) {
      handlers->on_message(std::move(**message));
      return true;
    }
    failure_ = message ? "" : message.error().message;
    close();
    handlers->on_closed();
    return false;
  }

 private:
  Channel<In, Out> channel_;
  Subscription watch_;
  std::shared_ptr<Handlers> handlers_;
  std::string failure_;
};

}  // namespace brood::events
