#include "shim/daemon/server/connection.h"

#include "base/log.h"
#include "base/sockets.h"
#include "base/text.h"
#include "shim/protocol/reply.h"

namespace brood::daemon {
namespace {

constexpr size_t kReadBytes = 64 << 10;
// A longer line is parsed on the bulk worker, and counts against the peer's allowance as it
// arrives.
constexpr size_t kShortLineBytes = 16 << 10;
constexpr int kLinesPerTurn = 4;
constexpr size_t kMostDescriptors = 4;  // stdio, and a socket for a terminal
// With this much unread, a client's further requests wait.
constexpr size_t kMostUnsentBytes = 4 << 20;

}  // namespace

std::optional<events::Subscription> Allowance::reserve(size_t bytes) {
  if (bytes > left_) return std::nullopt;
  left_ -= bytes;
  return events::Subscription([self = shared_from_this(), bytes] { self->left_ += bytes; });
}

Connection::Connection(events::Loop& loop, events::Worker& bulk_worker, Fd socket, Peer peer,
                       std::string zygote, std::shared_ptr<Allowance> allowance, Handlers handlers)
    : loop_(loop),
      bulk_worker_(bulk_worker),
      socket_(std::move(socket)),
      peer_(std::move(peer)),
      zygote_(std::move(zygote)),
      allowance_(std::move(allowance)),
      handlers_(std::move(handlers)) {}

Result<> Connection::start() {
  watch_ =
      TRY(loop_.watch(socket_.get(), watched_, [this](uint32_t events) { on_events(events); }));
  return {};
}

events::Subscription Connection::promise_reply() {
  ++*promises_;
  return events::Subscription([this, weak = std::weak_ptr(promises_)] {
    auto promises = weak.lock();
    if (promises && --*promises == 0 && input_ended_) reconsider();
  });
}

events::Subscription Connection::hold() {
  answering_ = true;
  return events::Subscription([this, alive = std::weak_ptr(promises_)] {
    if (alive.expired()) return;
    answering_ = false;
    reconsider();
  });
}

void Connection::on_events(uint32_t events) {
  if ((events & (EPOLLHUP | EPOLLERR)) != 0) return handlers_.on_closed(*this);
  if ((events & EPOLLOUT) != 0) flush();
  if ((events & EPOLLIN) != 0) receive();
  serve_lines();
}

void Connection::receive() {
  char buffer[kReadBytes];
  std::vector<Fd> fds;
  Result<size_t> count = receive_with_fds(socket_.get(), buffer, fds);
  if (!count) {
    if (count.error().code == EAGAIN) return;
    send(protocol::error_line("", count.error()));
    broken_ = true;
    return;
  }
  if (*count == 0) {
    input_ended_ = true;
    // The last line may lack its newline. In Android's format, that would be a word cut short.
    if (!at_android_request()) inbox_ += '\n';
    return;
  }
  inbox_.append(buffer, *count);
  // One too many is enough for the request to be refused, and the rest are not held meanwhile.
  if (fds.size() > kMostDescriptors) fds.resize(kMostDescriptors + 1);
  // A read never goes past the data that came with descriptors, so they belong to its last line.
  if (!fds.empty()) attached_.push_back({inbox_offset_ + inbox_.size() - 1, std::move(fds)});
  if (skipping_ || has_request()) return;

  if (!at_android_request()) searched_ = inbox_.size();
  if (attached_.size() > 1 || (!attached_.empty() && attached_[0].fds.size() > kMostDescriptors)) {
    return refuse_line("stdio: send three descriptors, in one message");
  }
  if (inbox_.size() > protocol::kMaxRequestBytes) {
    return refuse_line(fmt::format("the request is longer than the limit of {} bytes",
                                   protocol::kMaxRequestBytes));
  }
  if (inbox_.size() <= kShortLineBytes) return;
  std::optional<events::Subscription> reserved = allowance_->reserve(*count);
  if (!reserved) return refuse_line("busy: this user's requests hold too much memory already");
  reserved_.push_back(*std::move(reserved));
}

void Connection::refuse_line(const std::string& cause) {
  if (!at_android_request()) {
    send(protocol::error_line("", Error{cause}));
    skipping_ = true;
    return;
  }
  // Nothing marks the start of the next request, so this is the last.
  log("Android request from uid {}: {}", peer_.uid, cause);
  take_line(inbox_.size());
  input_ended_ = true;
  send(protocol::android::failure_reply());
}

bool Connection::at_android_request() const {
  return !skipping_ && protocol::android::starts_request(inbox_);
}

bool Connection::has_request() const {
  if (!at_android_request()) return inbox_.find('\n', searched_) != std::string::npos;
  Result<std::optional<size_t>> length = protocol::android::measure_request(inbox_);
  return !length || length->has_value();
}

bool Connection::may_serve() const {
  return !broken_ && !parsing_ && !answering_ && unsent_bytes_ < kMostUnsentBytes;
}

void Connection::serve_lines() {
  for (int served = 0; served < kLinesPerTurn && may_serve(); ++served) {
    if (at_android_request()) {
      if (serve_android_request()) continue;
      break;
    }
    size_t end = inbox_.find('\n', searched_);
    if (end == std::string::npos) {
      searched_ = inbox_.size();
      if (skipping_) take_line(inbox_.size());
      break;
    }
    std::string line = inbox_.substr(0, end);
    Incoming incoming = take_line(end + 1);
    if (std::exchange(skipping_, false) || trim(line).empty()) continue;
    if (line.size() <= kShortLineBytes) {
      incoming.request = protocol::parse_request(line, zygote_);
      handlers_.on_request(*this, std::move(incoming));
      continue;
    }
    parse_aside(std::move(line), std::move(incoming));
  }
  reconsider();
}

// The task holds the line, and so its share of the allowance, also after this connection is gone.
void Connection::parse_aside(std::string line, Incoming incoming) {
  auto reserved = std::make_shared<decltype(incoming.reserved)>(std::move(incoming.reserved));
  auto parse = [line = std::move(line), zygote = zygote_, reserved,
                alive = std::weak_ptr(promises_)] {
    return protocol::parse_request(alive.expired() ? "" : std::string_view(line), zygote);
  };
  parsing_ = bulk_worker_.run(std::move(parse), [this, reserved, incoming = std::move(incoming)](
                                                    protocol::Request request) mutable {
    parsing_ = {};
    incoming.reserved = std::move(*reserved);
    incoming.request = std::move(request);
    handlers_.on_request(*this, std::move(incoming));
    reconsider();
  });
}

// Returns whether there was a whole one. It is short enough to be parsed on the loop.
bool Connection::serve_android_request() {
  Result<std::optional<size_t>> length = protocol::android::measure_request(inbox_);
  if (!length) refuse_line(length.error().message);
  if (!length || !*length) return false;
  auto request = protocol::android::parse_request(std::string_view(inbox_).substr(0, **length));
  answering_ = true;
  handlers_.on_android(*this, std::move(request), take_line(**length));
  return true;
}

void Connection::answer(std::string reply) {
  answering_ = false;
  send(std::move(reply));
}

// Drops the first `length` bytes of the inbox, and returns what came with them.
Connection::Incoming Connection::take_line(size_t length) {
  Incoming incoming{.reserved = std::exchange(reserved_, {})};
  inbox_.erase(0, length);
  if (inbox_.capacity() > 4 * kReadBytes) inbox_.shrink_to_fit();
  inbox_offset_ += length;
  searched_ = 0;
  for (; !attached_.empty() && attached_[0].offset < inbox_offset_; attached_.pop_front()) {
    for (Fd& fd : attached_[0].fds) incoming.fds.push_back(std::move(fd));
  }
  return incoming;
}

void Connection::send(std::string line, std::shared_ptr<void> held) {
  if (broken_) return;
  unsent_bytes_ += line.size();
  outbox_.push_back({std::move(line), 0, std::move(held)});
  if (outbox_.size() == 1) flush();
  reconsider();
}

void Connection::flush() {
  while (!outbox_.empty()) {
    Unsent& first = outbox_.front();
    Result<size_t> count =
        send_with_fds(socket_.get(), std::string_view(first.line).substr(first.written), {});
    if (!count) {
      broken_ = broken_ || count.error().code != EAGAIN;
      return;
    }
    unsent_bytes_ -= *count;
    first.written += *count;
    if (first.written < first.line.size()) return;
    outbox_.pop_front();
  }
}

// Sets what to wait for next.
void Connection::reconsider() {
  bool has_line = has_request();
  bool finished =
      input_ended_ && !has_line && !parsing_ && !answering_ && *promises_ == 0 && outbox_.empty();
  next_turn_ = {};
  if (broken_ || finished) {
    next_turn_ = loop_.after({}, [this] { handlers_.on_closed(*this); });
  } else if (has_line && may_serve()) {
    next_turn_ = loop_.after({}, [this] { serve_lines(); });
  }
  uint32_t wanted = 0;
  if (may_serve() && !has_line && !input_ended_) wanted |= EPOLLIN;
  if (!outbox_.empty()) wanted |= EPOLLOUT;
  if (wanted != std::exchange(watched_, wanted)) loop_.change(socket_.get(), wanted);
}

}  // namespace brood::daemon
