#include "tests/support/message.h"

#include <poll.h>

#include <nlohmann/json.hpp>

#include "base/sockets.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

Json::json_pointer pointer(const std::string& path) {
  return Json::json_pointer(path.empty() ? "" : "/" + path);
}

}  // namespace

Message::Message(std::string_view json) : json_(std::make_shared<Json>(must(parse_json(json)))) {}

bool Message::has(const std::string& path) const { return json_->contains(pointer(path)); }

std::string Message::text(const std::string& path) const {
  if (!has(path)) return "";
  const Json& value = json_->at(pointer(path));
  return value.is_string() ? value.get<std::string>() : value.dump();
}

int64_t Message::number(const std::string& path) const {
  expect_true(has(path), fmt::format("{} is in {}", path, text()));
  return json_->at(pointer(path)).get<int64_t>();
}

size_t Message::size(const std::string& path) const { return json_->at(pointer(path)).size(); }

std::string quoted(std::string_view text) { return Json(text).dump(); }
std::string json_array(const std::vector<std::string>& words) { return Json(words).dump(); }

std::string run_request(const std::vector<std::string>& argv, const std::string& members) {
  return fmt::format(R"({{"op":"run","argv":{}{}{}}})", json_array(argv),
                     members.empty() ? "" : ",", members);
}

Client::Client(Fd socket) : socket_(std::move(socket)) {}

void Client::send_bytes(std::string_view bytes, std::span<const int> fds) const {
  for (; !bytes.empty(); fds = {}) bytes.remove_prefix(must(send_with_fds(fd(), bytes, fds)));
}

void Client::send(const std::string& line, std::span<const int> fds) const {
  send_bytes(line + '\n', fds);
}

bool Client::read_more() {
  pollfd readable{fd(), POLLIN, 0};
  expect_true(poll(&readable, 1, 120'000) > 0, "the daemon answered in time");
  char buffer[65536];
  std::vector<Fd> none;
  size_t count = must(receive_with_fds(fd(), buffer, none));
  unread_.append(buffer, count);
  return count > 0;
}

Message Client::receive() {
  size_t searched = 0;
  while (unread_.find('\n', searched) == std::string::npos) {
    searched = unread_.size();
    expect_true(read_more(), "the daemon answered before it closed the connection");
  }
  std::string line = unread_.substr(0, unread_.find('\n', searched));
  unread_.erase(0, line.size() + 1);
  return Message(line);
}

Message Client::outcome() {
  Message reply = receive();
  while (reply.text("event") == "started") reply = receive();
  return reply;
}

Message Client::ask(const std::string& line, std::span<const int> fds) {
  send(line, fds);
  return outcome();
}

Message Client::run(const std::vector<std::string>& argv, const std::string& members) {
  return ask(run_request(argv, R"("capture":true)" + (members.empty() ? "" : "," + members)));
}

Message Client::start(const std::vector<std::string>& argv, const std::string& members) {
  send(run_request(argv, members));
  Message reply = receive();
  expect_true(reply.text("event") == "started", "the job started: " + reply.text());
  return reply;
}

bool Client::is_closed() { return unread_.empty() && !read_more(); }

}  // namespace brood::test
