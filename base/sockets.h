// Unix sockets, and descriptors sent over them.
#pragma once

#include <sys/socket.h>

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/fd.h"

namespace brood {

// Stands in for sendmsg(2).
using SendCall = std::function<ssize_t(int socket, const msghdr* message, int flags)>;

// One sendmsg, which never raises SIGPIPE and allocates nothing. Returns how much was sent.
Result<size_t> send_with_fds(int socket, std::string_view data, std::span<const int> fds,
                             const SendCall& call = sendmsg);

// One recvmsg. Adds any descriptors to `fds`. Returns how much was read, or 0 at the end.
Result<size_t> receive_with_fds(int socket, std::span<char> buffer, std::vector<Fd>& fds,
                                int flags = 0);

Result<std::pair<Fd, Fd>> make_socket_pair(int type);

// These two take paths of any length, though a socket address holds only 107 bytes.
Result<Fd> connect_unix(const std::string& path);
Result<> bind_unix(int socket, const std::string& path);

}  // namespace brood
