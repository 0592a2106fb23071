// One client's connection: requests in, replies out, and never a wait. A client that floods, stalls
// or does not read holds up only itself. Each request is a JSON line or in Android's format.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <string>

#include "policy/authorize.h"
#include "shim/daemon/events/worker.h"
#include "shim/protocol/android.h"

namespace brood::daemon {

// The bytes that the daemon holds for all of one peer's requests, from their arrival to their end.
class Allowance : public std::enable_shared_from_this<Allowance> {
 public:
  explicit Allowance(size_t bytes) : left_(bytes) {}
  // The bytes come back when the Subscription ends.
  std::optional<events::Subscription> reserve(size_t bytes);

 private:
  size_t left_;
};

class Connection {
 public:
  struct Incoming {
    protocol::Request request;
    std::vector<Fd> fds;
    std::vector<events::Subscription> reserved;  // of the peer's Allowance
  };

  struct Handlers {
    std::function<void(Connection&, Incoming)> on_request;
    // No further request is served until this one has had its answer().
    std::function<void(Connection&, Result<protocol::android::Request>, Incoming)> on_android;
    // Once, and never from within another call to the Connection, which it may destroy.
    std::function<void(Connection&)> on_closed;
  };

  Connection(events::Loop& loop, events::Worker& bulk_worker, Fd socket, Peer peer,
             std::string zygote, std::shared_ptr<Allowance> allowance, Handlers handlers);
  Result<> start();

  const Peer& peer() const { return peer_; }
  void set_peer(Peer peer) { peer_ = std::move(peer); }
  // The one that its socket is for.
  const std::string& zygote() const { return zygote_; }
  bool has_unsent() const { return !outbox_.empty(); }

  // `held` is released once the line is written.
  void send(std::string line, std::shared_ptr<void> held = nullptr);
  void answer(std::string reply);

  // A client that has finished sending stays connected until each promise has ended.
  [[nodiscard]] events::Subscription promise_reply();
  // No further request is served until this ends.
  [[nodiscard]] events::Subscription hold();

 private:
  struct Attached {
    uint64_t offset;  // in the stream, of a byte of the line that they came with
    std::vector<Fd> fds;
  };
  struct Unsent {
    std::string line;
    size_t written = 0;
    std::shared_ptr<void> held;
  };

  void on_events(uint32_t events);
  void receive();
  bool at_android_request() const;
  bool has_request() const;
  void serve_lines();
  void parse_aside(std::string line, Incoming incoming);
  bool serve_android_request();
  Incoming take_line(size_t length);
  void refuse_line(const std::string& cause);
  void flush();
  void reconsider();
  bool may_serve() const;

  events::Loop& loop_;
  events::Worker& bulk_worker_;
  Fd socket_;
  Peer peer_;
  std::string zygote_;
  std::shared_ptr<Allowance> allowance_;
  Handlers handlers_;
  events::Subscription watch_;
  uint32_t watched_ = EPOLLIN;

  std::string inbox_;
  uint64_t inbox_offset_ = 0;  // in the stream
  size_t searched_ = 0;        // this much of the inbox has no newline
  std::deque<Attached> attached_;
  std::vector<events::Subscription> reserved_;
  bool skipping_ = false;  // the rest of a line that was refused
  bool answering_ = false;
  bool input_ended_ = false;
  bool broken_ = false;
  events::Subscription parsing_;
  events::Subscription next_turn_;

  std::deque<Unsent> outbox_;
  size_t unsent_bytes_ = 0;
  std::shared_ptr<size_t> promises_ = std::make_shared<size_t>();
};

}  // namespace brood::daemon
