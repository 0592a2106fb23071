#include "shim/daemon/state/folder.h"

#include <sys/stat.h>
#include <sys/xattr.h>

#include <climits>
#include <cstdio>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"

namespace brood::state {
namespace {

constexpr int kMostLinks = 40;
constexpr uid_t kUnmappedUid = 65534;
constexpr size_t kMostRecordBytes = 1 << 20;

Result<struct stat> stat_of(int fd, const std::string& path) {
  struct stat info {};
  TRY(check(fstat(fd, &info), "examine {}", path));
  return info;
}

Result<> check_ours(int fd, const std::string& path) {
  struct stat info = TRY(stat_of(fd, path));
  if (info.st_uid != geteuid()) {
    return fail("{} belongs to another user (uid {}), who could tamper with it", path, info.st_uid);
  }
  if (info.st_mode & (S_IWGRP | S_IWOTH)) {
    return fail("other users may write to {}, and could tamper with it: use 'chmod go-w'", path);
  }
  return {};
}

Result<Fd> open_ours(const Folder& folder, const std::string& name, int flags) {
  std::string path = folder.path(name);
  struct stat info {};
  if (fstatat(folder.fd(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW) == 0) {
    if (S_ISLNK(info.st_mode)) return fail("{} is a symbolic link, which Brood never makes", path);
    if (!(flags & O_DIRECTORY) && !S_ISREG(info.st_mode)) return fail("{} is not a file", path);
  }
  Fd fd = TRY(own(openat(folder.fd(), name.c_str(), flags | O_NOFOLLOW | O_CLOEXEC, 0600),
                  "open {}", path));
  TRY(check_ours(fd.get(), path));
  return fd;
}

Result<std::string> trusted_link_target(const Folder& folder, int link, uid_t owner,
                                        const std::string& path) {
  // A user namespace shows root and strangers alike as unmapped, so there the place must vouch.
  bool maybe_root = owner == kUnmappedUid && in_user_namespace() &&
                    !(TRY(stat_of(folder.fd(), folder.path())).st_mode & S_IWOTH);
  if (owner != 0 && owner != geteuid() && !maybe_root) {
    return fail("{} is a symbolic link of another user (uid {})", path, owner);
  }
  std::string target(PATH_MAX, '\0');
  target.resize(TRY(check(readlinkat(link, "", target.data(), target.size()), "read {}", path)));
  return target;
}

Result<Folder> reopen(const Folder& folder, int flags) {
  Fd fd = TRY(own(openat(folder.fd(), ".", flags | O_CLOEXEC), "open {}", folder.path()));
  return Folder(std::move(fd), folder.path());
}

// Follows `path` from `at` one part at a time, so that each link is seen before it is followed.
Result<Folder> resolve(Folder at, const std::string& path, int& links) {
  if (path.starts_with('/')) at = Folder(TRY(brood::open_file("/", O_PATH)), "/");
  for (std::string_view part : split(path, '/')) {
    if (part.empty() || part == ".") continue;
    std::string name(part);
    std::string next_path = name == ".." ? parent_of(at.path()) : at.path(name);
    if (!TRY(at.has(name))) {
      if (mkdirat(at.fd(), name.c_str(), 0755) < 0 && errno != EEXIST) {
        return fail_errno("make folder {}", next_path);
      }
      if (Result<Folder> parent = reopen(at, O_RDONLY)) TRY(parent->sync());
    }
    Fd next = TRY(
        own(openat(at.fd(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC), "open {}", next_path));
    struct stat info = TRY(stat_of(next.get(), next_path));
    if (S_ISDIR(info.st_mode)) {
      at = Folder(std::move(next), next_path);
    } else if (!S_ISLNK(info.st_mode)) {
      return fail_code(ENOTDIR, "{}", next_path);
    } else if (++links > kMostLinks) {
      return fail_code(ELOOP, "{}", next_path);
    } else {
      std::string target = TRY(trusted_link_target(at, next.get(), info.st_uid, next_path));
      at = TRY(resolve(std::move(at), target, links));
    }
  }
  return at;
}

}  // namespace

Result<Folder> Folder::open_trusted(const std::string& path) {
  if (path.empty()) return fail("the path is empty");
  std::string absolute = path.starts_with('/') ? path : join_path(TRY(current_directory()), path);
  int links = 0;
  Folder found = TRY(resolve(Folder(Fd(), "/"), absolute, links));
  TRY(check_ours(found.fd(), found.path()));
  return reopen(found, O_RDONLY);
}

std::string Folder::path(std::string_view name) const { return join_path(path_, name); }

std::string Folder::handle(std::string_view name) const {
  return fmt::format("/proc/self/fd/{}/{}", fd(), name);
}

Result<Folder> Folder::open(const std::string& name) const {
  Fd folder = TRY(open_ours(*this, name, O_RDONLY | O_DIRECTORY));
  return Folder(std::move(folder), path(name));
}

Result<Fd> Folder::open_file(const std::string& name, int flags) const {
  return open_ours(*this, name, flags);
}

Result<std::string> Folder::read(const std::string& name) const {
  Fd file = TRY(open_file(name, O_RDONLY));
  return context(read_all(file.get(), kMostRecordBytes), "{}", path(name));
}

Result<Folder> Folder::make(const std::string& name) const {
  if (mkdirat(fd(), name.c_str(), 0700) < 0) {
    if (errno != EEXIST) return fail_errno("make folder {}", path(name));
    return open(name);
  }
  Folder made = TRY(open(name));
  // Neither a default ACL nor a set-group-id bit from above may reach a tenant's files.
  fremovexattr(made.fd(), "system.posix_acl_default");
  fremovexattr(made.fd(), "system.posix_acl_access");
  TRY(check(fchmod(made.fd(), 0700), "set the mode of {}", made.path()));
  TRY(sync());
  return made;
}

Result<bool> Folder::has(const std::string& name) const {
  struct stat info {};
  if (fstatat(fd(), name.c_str(), &info, AT_SYMLINK_NOFOLLOW) == 0) return true;
  if (errno == ENOENT) return false;
  return fail_errno("examine {}", path(name));
}

Result<std::vector<std::string>> Folder::list() const {
  return context(list_directory(fd(), "."), "{}", path_);
}

Result<> Folder::write(const std::string& name, std::string_view text) const {
  Result<> written = replace_file(handle(name), text, 0600);
  if (!written) return fail_code(written.error().code, "write {}", path(name));
  return {};
}

Result<> Folder::move(const std::string& name, const Folder& to,
                      const std::string& new_name) const {
  TRY(check(renameat(fd(), name.c_str(), to.fd(), new_name.c_str()), "move {} to {}", path(name),
            to.path(new_name)));
  TRY(to.sync());
  return sync();
}

Result<> Folder::sync() const {
  TRY(check(fsync(fd()), "sync {}", path_));
  return {};
}

bool is_draft_of(std::string_view target, std::string_view name) {
  std::vector<std::string_view> parts =
      split(name.substr(std::min(target.size(), name.size())), '.');
  return name.starts_with(target) && parts.size() == 3 && parts[0].empty() &&
         to_number<pid_t>(parts[1]) && parts[2] == "new";
}

bool in_user_namespace() {
  Result<std::string> map = read_file("/proc/self/uid_map");
  return map && map->find("4294967295") == std::string::npos;
}

}  // namespace brood::state
