#include "shim/daemon/init/host_files.h"

#include <sys/stat.h>

#include "base/files.h"
#include "base/paths.h"
#include "base/sockets.h"
#include "base/text.h"
#include "policy/accounts.h"

namespace brood::init {
namespace {

// Neither of these follows a final symlink: the folder may be one that others can write to.
Result<> write_text(const std::string& path, const std::string& text) {
  Fd file = TRY(open_file(path, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_NONBLOCK, 0600));
  for (std::string_view rest = text; !rest.empty();) {
    rest.remove_prefix(TRY(check(write(file.get(), rest.data(), rest.size()), "{}", path)));
  }
  return {};
}

Result<> make_folder(const std::string& path, const std::vector<std::string>& words) {
  auto word = [&](size_t i) { return i < words.size() ? std::optional(words[i]) : std::nullopt; };
  mode_t mode = to_number<mode_t>(word(1).value_or("755"), 8).value_or(-1);
  if (mode > 07777) return fail("'{}' is not a mode such as 755", printable(words[1]));
  Owner owner = TRY(find_owner(word(2), word(3)));
  TRY(make_directories(parent_of(path), 0755));
  bool is_new = mkdir(path.c_str(), 0700) == 0;
  if (!is_new && errno != EEXIST) return fail_errno("{}", path);
  Fd folder = TRY(open_file(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  if (word(2)) TRY(check(fchown(folder.get(), owner.uid, owner.gid), "give away {}", path));
  if (is_new || word(1)) TRY(check(fchmod(folder.get(), mode), "set the mode of {}", path));
  return {};
}

}  // namespace

Result<> perform_file_command(const RcCommand& command) {
  const std::vector<std::string>& words = command.arguments;
  if (words[0].empty()) return fail("the path is empty");
  std::string path = join_path(command.folder, words[0]);
  return command.verb == RcCommand::kWrite ? write_text(path, words[1]) : make_folder(path, words);
}

Result<Owner> find_owner(const std::optional<std::string>& user,
                         const std::optional<std::string>& group) {
  Owner owner;
  if (user) owner.uid = TRY(find_user(*user)).uid;
  if (group) owner.gid = TRY(find_group(*group));
  return owner;
}

Result<> clear_socket_path(const std::string& path) {
  TRY(make_directories(parent_of(path), 0755));
  struct stat info {};
  if (lstat(path.c_str(), &info) != 0) return {};
  if (!S_ISSOCK(info.st_mode)) return fail("{} exists and is not a socket", path);
  Result<Fd> probe = connect_unix(path);
  if (probe) return fail("a daemon is already listening on {}", path);
  if (probe.error().code != ECONNREFUSED) return Failure(probe.error());
  TRY(check(unlink(path.c_str()), "remove the old {}", path));
  return {};
}

Result<> set_owner_and_mode(const std::string& path, Owner owner, mode_t mode) {
  TRY(check(lchown(path.c_str(), owner.uid, owner.gid), "give away {}", path));
  TRY(check(fchmodat(AT_FDCWD, path.c_str(), mode, AT_SYMLINK_NOFOLLOW), "set the mode of {}",
            path));
  return {};
}

Result<SocketFile> SocketFile::bind(const std::string& path, const SocketConfig& config,
                                    Owner owner) {
  TRY(clear_socket_path(path));
  SocketFile file;
  file.socket_ = TRY(own(socket(AF_UNIX, config.type | SOCK_CLOEXEC, 0), "make a socket"));
  int fd = file.socket_.get();
  if (int on = 1; config.pass_credentials) {
    TRY(check(setsockopt(fd, SOL_SOCKET, SO_PASSCRED, &on, sizeof on), "set SO_PASSCRED"));
  }
  TRY(bind_unix(fd, path));
  file.path_ = path;
  TRY(set_owner_and_mode(path, owner, config.mode));
  if (config.type != SOCK_DGRAM) TRY(check(listen(fd, SOMAXCONN), "listen on {}", path));
  return file;
}

SocketFile::~SocketFile() {
  if (!path_.empty()) unlink(path_.c_str());
}

}  // namespace brood::init
