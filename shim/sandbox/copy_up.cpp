// The mount option tmpcopyup: a new tmpfs starts with what the image has in its place.
#include <sys/sendfile.h>
#include <sys/stat.h>

#include "base/files.h"
#include "shim/sandbox/filesystems.h"

namespace brood::sandbox {
namespace {

constexpr int kMaxDepth = 256;

Result<> copy_folder(int from, int to, int depth);

// `source` is an O_PATH descriptor, so what is read is what was looked at, whatever is renamed.
Result<> copy_content(int source, const struct stat& info, int to, const std::string& name,
                      int depth) {
  if (S_ISDIR(info.st_mode)) {
    TRY(check(mkdirat(to, name.c_str(), 0700), "make {}", name));
    return copy_folder(source, TRY(open_at(to, name, O_PATH)).get(), depth + 1);
  }
  if (S_ISLNK(info.st_mode)) {
    std::optional<std::string> text = link_text(source, "");
    if (!text) return fail_errno("read {}", name);
    TRY(check(symlinkat(text->c_str(), to, name.c_str()), "make {}", name));
    return {};
  }
  TRY(check(mknodat(to, name.c_str(), info.st_mode, info.st_rdev), "make {}", name));
  if (!S_ISREG(info.st_mode)) return {};
  Fd original = TRY(open_file(fmt::format("/proc/self/fd/{}", source), O_RDONLY));
  Fd copy = TRY(open_at(to, name, O_WRONLY));
  while (TRY(check(sendfile(copy.get(), original.get(), nullptr, 1 << 30), "copy {}", name)) > 0) {
  }
  return {};
}

Result<> copy_folder(int from, int to, int depth) {
  if (depth > kMaxDepth) return fail("folders are nested more than {} deep", kMaxDepth);
  for (const std::string& name : TRY(list_directory(from, "."))) {
    Fd source = TRY(open_at(from, name, O_PATH | O_NOFOLLOW));
    struct stat info {};
    TRY(check(fstat(source.get(), &info), "{}", name));
    TRY(copy_content(source.get(), info, to, name, depth));
    // EINVAL: the owner has no id in this user namespace.
    if (fchownat(to, name.c_str(), info.st_uid, info.st_gid, AT_SYMLINK_NOFOLLOW) < 0 &&
        errno != EINVAL) {
      return fail_errno("set the owner of {}", name);
    }
    if (!S_ISLNK(info.st_mode)) {
      TRY(check(fchmodat(to, name.c_str(), info.st_mode & 07777, 0), "set the mode of {}", name));
    }
    const timespec times[] = {info.st_atim, info.st_mtim};
    TRY(check(utimensat(to, name.c_str(), times, AT_SYMLINK_NOFOLLOW), "date {}", name));
  }
  return {};
}

}  // namespace

Result<> copy_up(int from, int to) { return copy_folder(from, to, 0); }

}  // namespace brood::sandbox
