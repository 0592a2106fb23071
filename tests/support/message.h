// A JSON message from Brood, and a client that speaks the protocol.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "base/fd.h"
#include "base/json.h"

namespace brood::test {

// Members go by their paths: "verdict", or "zygotes/0/name".
class Message {
 public:
  explicit Message(std::string_view json = "{}");

  bool has(const std::string& path) const;
  // A string as it is, any other value as JSON, and "" for one that is missing.
  std::string text(const std::string& path = "") const;
  int64_t number(const std::string& path) const;
  size_t size(const std::string& path) const;

 private:
  std::shared_ptr<const Json> json_;
};

// As a JSON string, or array of strings.
std::string quoted(std::string_view text);
std::string json_array(const std::vector<std::string>& words);

class Client {
 public:
  explicit Client(Fd socket);

  int fd() const { return socket_.get(); }
  void send_bytes(std::string_view bytes, std::span<const int> fds = {}) const;
  void send(const std::string& line, std::span<const int> fds = {}) const;
  Message receive();
  // The next reply that is not `started`.
  Message outcome();
  Message ask(const std::string& line, std::span<const int> fds = {});
  // Runs a captured job. `members` is more JSON for the request, such as R"("tenant":"a")".
  Message run(const std::vector<std::string>& argv, const std::string& members = "");
  // Starts a job, and returns its `started` message.
  Message start(const std::vector<std::string>& argv, const std::string& members = "");
  // Whether the daemon closes the connection with nothing more to say.
  bool is_closed();

 private:
  bool read_more();

  Fd socket_;
  std::string unread_;
};

std::string run_request(const std::vector<std::string>& argv, const std::string& members = "");

}  // namespace brood::test
