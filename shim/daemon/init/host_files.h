// The files that a config has the daemon make on the host, with its privilege.
#pragma once

#include <string>

#include "base/fd.h"
#include "policy/boot_config.h"

namespace brood::init {

// `write` or `mkdir`. It may wait for a disk.
Result<> perform_file_command(const RcCommand& command);

struct Owner {
  uid_t uid = -1;  // -1 leaves it as it is
  gid_t gid = -1;
};
// May ask NSS.
Result<Owner> find_owner(const std::optional<std::string>& user,
                         const std::optional<std::string>& group);

// Makes the socket's folder, and removes a socket that a dead daemon left there, but nothing else.
Result<> clear_socket_path(const std::string& path);
Result<> set_owner_and_mode(const std::string& path, Owner owner, mode_t mode);

// A service's socket, whose file goes away with this object.
class SocketFile {
 public:
  static Result<SocketFile> bind(const std::string& path, const SocketConfig& config, Owner owner);
  SocketFile(SocketFile&& other) noexcept
      : path_(std::exchange(other.path_, {})), socket_(std::move(other.socket_)) {}
  ~SocketFile();

  Fd take_socket() { return std::move(socket_); }

 private:
  SocketFile() = default;

  std::string path_;
  Fd socket_;
};

}  // namespace brood::init
