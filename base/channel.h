// Typed messages, with their descriptors, between two of Brood's own processes.
#pragma once

#include <functional>
#include <optional>

#include "base/files.h"
#include "base/sockets.h"
#include "base/wire.h"

namespace brood {

struct Reception {
  bool peeks = false;  // the message stays in the socket, until Channel::skip
  size_t most_bytes = kMaxFileBytes;
};

namespace detail {
Result<> send_packet(int socket, wire::Writer& writer, const SendCall& call);
// Returns false, without calling `read`, if the other end is closed.
Result<bool> receive_packet(int socket, Reception how,
                            const std::function<void(wire::Reader&)>& read);
}  // namespace detail

template <class M, class... Messages>
Result<M> message_as(std::variant<Messages...> message) {
  if (!std::holds_alternative<M>(message)) return fail("a message came out of turn");
  return std::get<M>(std::move(message));
}

// One end of a SOCK_SEQPACKET pair. `In` and `Out` are variants of the messages that go each way.
template <class In, class Out>
class Channel {
 public:
  using Incoming = In;

  Channel() = default;
  explicit Channel(Fd socket) : socket_(std::move(socket)) {}

  int fd() const { return socket_.get(); }
  int release() { return socket_.release(); }
  explicit operator bool() const { return static_cast<bool>(socket_); }

  Result<> send(const Out& message, const SendCall& call = sendmsg) const {
    wire::Writer writer;
    writer.put(message);
    return detail::send_packet(fd(), writer, call);
  }

  // Empty once the other end is closed.
  Result<std::optional<In>> receive(Reception how = {}) const {
    std::optional<In> message;
    TRY(detail::receive_packet(fd(), how,
                               [&](wire::Reader& reader) { reader.get(message.emplace()); }));
    return message;
  }

  Result<> skip() const {
    long skipped = 0;
    do {
      skipped = recv(fd(), nullptr, 0, 0);
    } while (skipped < 0 && errno == ECONNRESET);  // see receive_with_fds
    return check(skipped, "receive").map([](long) {});
  }

  // The next message, which must come.
  Result<In> next() const {
    std::optional<In> message = TRY(receive());
    if (!message) return fail_code(EPIPE, "wait for the daemon");
    return std::move(*message);
  }

  // The next message, which must be an `M`.
  template <class M>
  Result<M> expect() const {
    return message_as<M>(TRY(next()));
  }

 private:
  Fd socket_;
};

// For std::visit.
template <class... Handlers>
struct Overloaded : Handlers... {
  using Handlers::operator()...;
};
template <class... Handlers>
Overloaded(Handlers...) -> Overloaded<Handlers...>;

}  // namespace brood
