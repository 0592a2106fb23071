#include "shim/daemon/server/service_manager.h"

#include <sys/stat.h>
#include <sys/un.h>

#include <cstddef>
#include <cstdlib>

#include "base/files.h"
#include "base/log.h"
#include "base/sockets.h"
#include "base/text.h"

namespace brood::daemon {
namespace {

constexpr int kFirstPassedFd = 3;

std::string_view variable(const char* name) {
  const char* value = getenv(name);
  return value != nullptr ? value : "";
}

bool has_option(int socket, int name, int wanted) {
  int value = 0;
  socklen_t size = sizeof value;
  return getsockopt(socket, SOL_SOCKET, name, &value, &size) == 0 && value == wanted;
}

bool is_same_file(const std::string& first, const std::string& second) {
  struct stat a {};
  struct stat b {};
  return stat(first.c_str(), &a) == 0 && stat(second.c_str(), &b) == 0 && a.st_dev == b.st_dev &&
         a.st_ino == b.st_ino;
}

Result<> send_datagram(std::string_view path, std::string_view text) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() > sizeof address.sun_path) return fail_code(ENAMETOOLONG, "{}", path);
  path.copy(address.sun_path, path.size());
  if (path.starts_with('@')) address.sun_path[0] = '\0';
  Fd sender = TRY(own(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0), "make a socket"));
  TRY(check(
      sendto(sender.get(), text.data(), text.size(), MSG_NOSIGNAL,
             reinterpret_cast<sockaddr*>(&address), offsetof(sockaddr_un, sun_path) + path.size()),
      "{}", path));
  return {};
}

}  // namespace

Result<Fd> activated_socket(const std::string& path) {
  if (to_number<pid_t>(variable("LISTEN_PID")) != getpid()) return Fd();
  if (variable("LISTEN_FDS") != "1") {
    return fail("socket activation: expected one socket, but LISTEN_FDS is '{}'",
                printable(variable("LISTEN_FDS")));
  }
  // Only a Unix socket says who the peer is.
  if (!has_option(kFirstPassedFd, SO_DOMAIN, AF_UNIX) ||
      !has_option(kFirstPassedFd, SO_TYPE, SOCK_STREAM) ||
      !has_option(kFirstPassedFd, SO_ACCEPTCONN, 1)) {
    return fail("socket activation: expected a listening Unix stream socket (ListenStream={})",
                path);
  }
  Fd socket(kFirstPassedFd);
  sockaddr_un address{};
  socklen_t size = sizeof address - 1;  // so that the path ends in a NUL
  TRY(check(getsockname(socket.get(), reinterpret_cast<sockaddr*>(&address), &size),
            "socket activation"));
  if (!is_same_file(address.sun_path, path)) {
    return fail("socket activation: the socket is at '{}', not {}: give --socket the same path",
                printable(address.sun_path), path);
  }
  TRY(check(fcntl(socket.get(), F_SETFD, FD_CLOEXEC), "socket activation"));
  TRY(set_nonblocking(socket.get()));
  return socket;
}

void notify_manager(std::string_view state) {
  std::string_view path = variable("NOTIFY_SOCKET");
  if (path.empty()) return;
  Result<> sent = send_datagram(path, state);
  if (!sent) log("cannot tell the service manager {}: {}", state, sent.error().message);
}

}  // namespace brood::daemon
