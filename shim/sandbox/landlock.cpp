#include "shim/sandbox/landlock.h"

#include <linux/landlock.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "base/files.h"

namespace brood::sandbox {
namespace {

// Newer than Debian 12's kernel headers.
constexpr uint64_t kTruncate = 1 << 14;     // since version 3
constexpr uint64_t kScopeAbstractUnix = 1;  // since version 6
struct RulesetAttributes {
  uint64_t handled_fs;
  uint64_t handled_net;
  uint64_t scoped;
};

constexpr uint64_t kVersion2Rights = (LANDLOCK_ACCESS_FS_REFER << 1) - 1;
constexpr uint64_t kReading =
    LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR;
constexpr uint64_t kFileRights = LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_READ_FILE |
                                 LANDLOCK_ACCESS_FS_WRITE_FILE | kTruncate;

}  // namespace

Result<Landlock> Landlock::make() {
  Landlock wall;
  long version = syscall(SYS_landlock_create_ruleset, nullptr, 0, LANDLOCK_CREATE_RULESET_VERSION);
  // Not built in, turned off, or hidden by the filter of a container that Brood runs in.
  bool absent = version < 0 && (errno == ENOSYS || errno == EOPNOTSUPP || errno == EPERM);
  if (absent || TRY(check(version, "ask for Landlock's version")) < 2) return wall;
  wall.handled_ = kVersion2Rights | (version >= 3 ? kTruncate : 0);
  // Abstract sockets have no path to hide, and a job on the host's network shares their names.
  RulesetAttributes attributes{wall.handled_, 0, version >= 6 ? kScopeAbstractUnix : 0};
  wall.ruleset_ = TRY(own(syscall(SYS_landlock_create_ruleset, &attributes, sizeof attributes, 0),
                          "make a Landlock ruleset"));
  return wall;
}

Result<> Landlock::allow(const std::string& path, Access access) const {
  if (!ruleset_) return {};
  Result<Fd> folder = open_file(path, O_PATH | O_DIRECTORY);
  bool is_folder = folder.has_value();
  Fd file = TRY(is_folder ? std::move(folder) : open_file(path, O_PATH));
  return context(add_rule(file.get(), is_folder, access), "{}", path);
}

Result<> Landlock::allow_reopening(int fd) const {
  if (!ruleset_) return {};
  int mode = TRY(check(fcntl(fd, F_GETFL), "read descriptor flags")) & O_ACCMODE;
  Access access = Access::kReadWrite;
  if (mode != O_RDWR) access = mode == O_RDONLY ? Access::kRead : Access::kWrite;
  Result<> added = add_rule(fd, false, access);
  // Landlock has no say over pipes, sockets and memfds.
  return added || added.error().code == EBADFD ? Result<>() : added;
}

Result<> Landlock::add_rule(int fd, bool is_folder, Access access) const {
  uint64_t rights = handled_ & (is_folder ? ~0ULL : kFileRights);
  if (access != Access::kReadWrite) rights &= access == Access::kRead ? kReading : ~kReading;
  landlock_path_beneath_attr rule{rights, fd};
  if (syscall(SYS_landlock_add_rule, ruleset_.get(), LANDLOCK_RULE_PATH_BENEATH, &rule, 0) < 0) {
    return fail_errno("add a Landlock rule");
  }
  return {};
}

Result<> Landlock::enforce() {
  if (!ruleset_) return {};
  TRY(check(syscall(SYS_landlock_restrict_self, ruleset_.get(), 0), "enforce Landlock"));
  ruleset_.reset();
  return {};
}

}  // namespace brood::sandbox
