// A Channel on the loop.
#pragma once

#include <functional>
#include <memory>

#include "base/channel.h"
#include "base/files.h"

#include "shim/daemon/events/aside.h"
#include "shim/daemon/events/loop.h"

namespace brood::events {

// Both handlers may destroy the Link.
template <class In, class Out>
class Link {
 public:
  struct Handlers {
    std::function<void(In)> on_message;
    std::function<void()> on_closed;  // once; a message that cannot be read closes it too
    // Set where the other end may be hostile. A message that it refuses cannot be read, and
    // neither can a long one. No descriptor that the other end sends can then make the loop wait.
    Result<> (*vet)(In&) = nullptr;
  };

  Link() = default;
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() { close(); }

  // Connects this link to a new socket, and returns the other end, which blocks.
  Result<Fd> open(Loop& loop, Handlers handlers) {
    auto [near, far] = TRY(make_socket_pair(SOCK_SEQPACKET));
    TRY(set_nonblocking(near.get()));
    TRY(adopt(loop, std::move(near), std::move(handlers)));
    return std::move(far);
  }

  // Takes over the socket that another link has released.
  Result<> adopt(Loop& loop, Fd socket, Handlers handlers) {
    close();
    channel_ = Channel<In, Out>(std::move(socket));
    handlers_ = std::make_shared<Handlers>(std::move(handlers));
    watch_ = TRY(loop.watch(channel_.fd(), EPOLLIN, [this](uint32_t) { read_one(); }));
    return {};
  }

  void close() {
    watch_ = {};
    if (is_wary()) close_aside(Fd(channel_.release()));
    channel_ = {};
  }

  // From here on, messages wait until they are asked for.
  void mute() { watch_ = {}; }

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
    return failure_.message.empty() ? std::string(otherwise) : failure_.message;
  }
  // Whether that was a message that no honest sender sends, and not a shortage of the daemon's.
  bool was_abused() const {
    return !failure_.message.empty() && failure_.code != EMFILE && failure_.code != ENOMEM;
  }

  // The next message, past the handlers. Empty if the link is closed.
  Result<std::optional<In>> receive() const {
    if (!channel_) return std::nullopt;
    if (!is_wary()) return channel_.receive();
    // A refused message stays in the socket, so the loop closes only copies of its descriptors.
    std::optional<In> message = TRY(channel_.receive({.peeks = true, .most_bytes = 64 << 10}));
    if (!message) return message;
    TRY(handlers_->vet(*message));
    TRY(channel_.skip());
    return message;
  }

  // Handles the next message now, if there is one. Returns whether there may be more.
  bool read_one() {
    if (!channel_) return false;
    Result<std::optional<In>> message = receive();
    if (!message && message.error().code == EAGAIN) return false;
    std::shared_ptr<Handlers> handlers = handlers_;
    if (message && *message) {
      handlers->on_message(std::move(**message));
      return true;
    }
    failure_ = message ? Error{""} : message.error();
    close();
    handlers->on_closed();
    return false;
  }

 private:
  bool is_wary() const { return channel_ && handlers_->vet != nullptr; }

  Channel<In, Out> channel_;
  Subscription watch_;
  std::shared_ptr<Handlers> handlers_;
  Error failure_{""};
};

}  // namespace brood::events
