#include "shim/client/cli/client.h"

#include <sys/wait.h>

#include "base/paths.h"
#include "base/process.h"
#include "base/sockets.h"
#include "shim/protocol/locations.h"

namespace brood::cli {

flags::Flag socket_flag(std::optional<std::string>& into) {
  return flags::text("socket", "PATH", "the daemon's socket (BROOD_SOCKET)", into);
}

Result<Client> Client::connect(const std::optional<std::string>& socket) {
  std::string path = socket ? *socket : protocol::find_socket();
  return Client(TRY(context(connect_unix(path), "cannot reach the daemon")), 0);
}

Result<Client> Client::connect_or_start(const std::optional<std::string>& socket,
                                        const std::string& state_folder) {
  Result<Client> running = connect(socket);
  if (running || socket || protocol::named_socket()) return running;
  int cause = running.error().code;
  if (cause != ENOENT && cause != ENOTDIR && cause != EACCES && cause != ECONNREFUSED) {
    return running;
  }

  // It ends its job and exits when this connection closes, however that comes about.
  auto [near, far] = TRY(make_socket_pair(SOCK_STREAM));
  SpawnOptions daemon{.fds = {-1, -1, STDERR_FILENO, far.get()}};
  std::string program = TRY(helper_path("brood-daemon"));
  daemon.argv = {program, "one-shot", state_folder};
  for (char** variable = environ; *variable != nullptr; ++variable)
    daemon.env.emplace_back(*variable);
  pid_t pid = TRY(spawn(daemon));
  return Client(std::move(near), pid);
}

Client::Client(Client&& other) noexcept
    : socket_(std::move(other.socket_)),
      private_daemon_(std::exchange(other.private_daemon_, 0)),
      inbox_(std::move(other.inbox_)) {}

Client::~Client() {
  socket_.reset();
  if (private_daemon_ != 0) TEMP_FAILURE_RETRY(waitpid(private_daemon_, nullptr, 0));
}

Result<> Client::send(const protocol::Operation& operation, std::string_view tag,
                      std::span<const int> fds) {
  std::string line = protocol::request_line(operation, tag);
  for (std::string_view rest = line; !rest.empty(); fds = {}) {
    Result<size_t> sent = send_with_fds(socket_.get(), rest, fds);
    // A daemon that turned this client away has said why, and read_reply() will find it.
    if (!sent && sent.error().code == EPIPE) break;
    rest.remove_prefix(TRY(std::move(sent)));
  }
  return {};
}

Result<std::string> Client::read_reply() {
  size_t searched = 0;
  while (inbox_.find('\n', searched) == std::string::npos) {
    searched = inbox_.size();
    char buffer[4096];
    std::vector<Fd> unwanted;
    size_t count = TRY(receive_with_fds(socket_.get(), buffer, unwanted));
    if (count == 0 && private_daemon_ != 0) return fail("the sandbox's daemon has stopped");
    if (count == 0) return fail("the daemon closed the connection");
    inbox_.append(buffer, count);
  }
  std::string line = inbox_.substr(0, inbox_.find('\n', searched) + 1);
  inbox_.erase(0, line.size());
  return line;
}

}  // namespace brood::cli
