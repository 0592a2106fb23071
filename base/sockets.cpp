#include "base/sockets.h"

#include <sys/un.h>

#include <cstring>

#include "base/files.h"
#include "base/paths.h"
#include "base/wire.h"

namespace brood {
namespace {

struct alignas(cmsghdr) ControlBuffer {
  char bytes[CMSG_SPACE(sizeof(int) * wire::kMaxDescriptors)];
};

// Calls bind or connect. A long path goes through a descriptor of its folder.
Result<> with_address(int (*call)(int, const sockaddr*, socklen_t), int socket,
                      const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  std::string name = path;
  Fd folder;
  if (name.size() >= sizeof address.sun_path) {
    folder = TRY(open_file(parent_of(path), O_PATH | O_DIRECTORY));
    name = fmt::format("/proc/self/fd/{}/{}", folder.get(), name_of(path));
  }
  if (name.empty()) return fail("the socket's path is empty");
  if (name.size() >= sizeof address.sun_path) return fail_code(ENAMETOOLONG, "{}", path);
  name.copy(address.sun_path, name.size());
  TRY(check(call(socket, reinterpret_cast<sockaddr*>(&address), sizeof address), "{}", path));
  return {};
}

}  // namespace

Result<size_t> send_with_fds(int socket, std::string_view data, std::span<const int> fds,
                             const SendCall& call) {
  if (fds.size() > wire::kMaxDescriptors) return fail("too many descriptors for one message");
  iovec piece{const_cast<char*>(data.data()), data.size()};
  msghdr message{.msg_iov = &piece, .msg_iovlen = 1};
  ControlBuffer control{};
  if (!fds.empty()) {
    message.msg_control = control.bytes;
    message.msg_controllen = CMSG_SPACE(fds.size_bytes());
    cmsghdr* header = CMSG_FIRSTHDR(&message);
    header->cmsg_len = CMSG_LEN(fds.size_bytes());
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    std::memcpy(CMSG_DATA(header), fds.data(), fds.size_bytes());
  }
  return TRY(check(TEMP_FAILURE_RETRY(call(socket, &message, MSG_NOSIGNAL)), "send"));
}

Result<size_t> receive_with_fds(int socket, std::span<char> buffer, std::vector<Fd>& fds,
                                int flags) {
  iovec piece{buffer.data(), buffer.size()};
  ControlBuffer control;
  msghdr message{.msg_iov = &piece,
                 .msg_iovlen = 1,
                 .msg_control = control.bytes,
                 .msg_controllen = sizeof control.bytes};
  ssize_t count = 0;
  // A peer that closes with input unread causes one ECONNRESET, ahead of its last words.
  do {
    count = recvmsg(socket, &message, MSG_CMSG_CLOEXEC | flags);
  } while (count < 0 && (errno == EINTR || errno == ECONNRESET));
  TRY(check(count, "receive"));

  for (cmsghdr* header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS) continue;
    for (size_t at = 0; CMSG_LEN(at) < header->cmsg_len; at += sizeof(int)) {
      int fd = -1;
      std::memcpy(&fd, CMSG_DATA(header) + at, sizeof fd);
      fds.emplace_back(fd);
    }
  }
  if ((message.msg_flags & MSG_CTRUNC) != 0) return fail_code(EMFILE, "receive descriptors");
  return count;
}

Result<std::pair<Fd, Fd>> make_socket_pair(int type) {
  int ends[2];
  TRY(check(socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends), "make a socket pair"));
  return std::pair(Fd(ends[0]), Fd(ends[1]));
}

Result<Fd> connect_unix(const std::string& path) {
  Fd fd = TRY(own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "make a socket"));
  TRY(with_address(connect, fd.get(), path));
  return fd;
}

Result<> bind_unix(int socket, const std::string& path) { return with_address(bind, socket, path); }

}  // namespace brood
