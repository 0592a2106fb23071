// The command line's connection to a daemon: the one that is running, or one made for a single job.
#pragma once

#include <optional>
#include <span>
#include <string>

#include "base/fd.h"
#include "base/flags.h"
#include "shim/protocol/request.h"

namespace brood::cli {

flags::Flag socket_flag(std::optional<std::string>& into);

class Client {
 public:
  // By `socket`, then BROOD_SOCKET, then the default path.
  static Result<Client> connect(const std::optional<std::string>& socket);
  // The same, but if no socket was named and none listens at the default, starts a private daemon.
  static Result<Client> connect_or_start(const std::optional<std::string>& socket,
                                         const std::string& state_folder);

  Client(Client&& other) noexcept;
  // Waits for a private daemon to clean up and exit.
  ~Client();

  int fd() const { return socket_.get(); }
  Result<> send(const protocol::Operation& operation, std::string_view tag = "",
                std::span<const int> fds = {});
  bool has_reply() const { return inbox_.find('\n') != std::string::npos; }
  // The next line, with its newline.
  Result<std::string> read_reply();

 private:
  Client(Fd socket, pid_t private_daemon)
      : socket_(std::move(socket)), private_daemon_(private_daemon) {}

  Fd socket_;
  pid_t private_daemon_;
  std::string inbox_;
};

}  // namespace brood::cli
