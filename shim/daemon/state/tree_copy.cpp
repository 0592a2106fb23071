// Copies a tenant's tree with its holes, hard links, owners, modes, times and extended attributes.
#include <linux/limits.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cstdio>
#include <unordered_map>

#include "base/files.h"
#include "base/text.h"
#include "shim/daemon/state/tree.h"

namespace brood::state {
namespace {

// A file with several names waits here, under its old inode number, for the rest of them: the path
// of its first name may be too long to use.
constexpr const char* kLinks = "links";

Failure changed() { return fail("the files hold a mount, or changed while they were copied"); }

// Pins the entry without opening it, since it may have become a pipe or a link by now.
Result<Fd> pin(const Entry& entry) {
  Fd fd =
      TRY(own(openat(entry.folder, entry.name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC), "open"));
  struct stat now {};
  TRY(check(fstat(fd.get(), &now), "examine"));
  if (now.st_ino != entry.info.stx_ino || now.st_mode != entry.info.stx_mode) return changed();
  return fd;
}

// Leads to the pinned inode itself, even if that is a symbolic link.
std::string handle(const Fd& pinned) { return fmt::format("/proc/self/fd/{}", pinned.get()); }

class Copier : public Visitor {
 public:
  Copier(Trail target, Fd links) : target_(std::move(target)), links_(std::move(links)) {}

  Result<> visit(const Entry& entry) override {
    return context(copy_name(entry), "copy {}", printable(entry.name));
  }

  Result<bool> enter(const Entry& entry) override {
    if (!std::exchange(at_top_, false)) {
      TRY(check(mkdirat(TRY(target_.folder()), entry.name.c_str(), 0700), "copy {}",
                printable(entry.name)));
    }
    TRY(target_.descend(entry.name));
    return true;
  }

  // Only now, or the content would change the folder's times and inherit its default ACL.
  Result<> leave(const Entry& entry) override {
    target_.ascend();
    Fd source = TRY(pin(entry));
    return context(copy_attributes(entry, source), "copy {}", printable(entry.name));
  }

  Result<> missed() override { return changed(); }

 private:
  Result<> copy_name(const Entry& entry) {
    if (entry.info.stx_nlink < 2) return copy_inode(entry);
    int folder = TRY(target_.folder());
    const char* name = entry.name.c_str();
    std::string waiting = std::to_string(entry.info.stx_ino);
    auto [names_left, first] = names_left_.try_emplace(entry.info.stx_ino, entry.info.stx_nlink);
    --names_left->second;
    if (first) {
      TRY(copy_inode(entry));
      TRY(check(linkat(folder, name, links_.get(), waiting.c_str(), 0), "link"));
    } else if (names_left->second > 0) {
      TRY(check(linkat(links_.get(), waiting.c_str(), folder, name, 0), "link"));
    } else {
      // One more link could be past the file system's limit.
      TRY(check(renameat(links_.get(), waiting.c_str(), folder, name), "link"));
    }
    return {};
  }

  Result<> copy_inode(const Entry& entry) {
    Fd source = TRY(pin(entry));
    int folder = TRY(target_.folder());
    const char* name = entry.name.c_str();
    mode_t type = entry.info.stx_mode & S_IFMT;
    if (type == S_IFREG) {
      Fd from = TRY(open_file(handle(source), O_RDONLY | O_NONBLOCK));
      Fd to = TRY(own(openat(folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), "make"));
      TRY(copy_data(from.get(), to.get()));
      TRY(check(ftruncate(to.get(), static_cast<off_t>(entry.info.stx_size)), "set the size"));
    } else if (type == S_IFLNK) {
      ssize_t size = TRY(check(readlinkat(source.get(), "", buffer_.data(), PATH_MAX), "read"));
      TRY(check(symlinkat(buffer_.substr(0, size).c_str(), folder, name), "make"));
    } else {
      dev_t device = makedev(entry.info.stx_rdev_major, entry.info.stx_rdev_minor);
      TRY(check(mknodat(folder, name, type | 0600, device), "make"));
    }
    return copy_attributes(entry, source);
  }

  Result<> copy_data(int from, int to) {
    for (off_t at = 0;;) {
      at = lseek(from, at, SEEK_DATA);
      if (at < 0 && errno == ENXIO) return {};
      TRY(check(at, "find data"));
      off_t hole = TRY(check(lseek(from, at, SEEK_HOLE), "find a hole"));
      TRY(check(lseek(to, at, SEEK_SET), "seek"));
      while (at < hole) {
        size_t wanted = std::min<size_t>(hole - at, buffer_.size());
        ssize_t count = TRY(check(pread(from, buffer_.data(), wanted, at), "read"));
        if (count == 0) return changed();
        TRY(write_all(to, std::string_view(buffer_).substr(0, count)));
        at += count;
      }
    }
  }

  // The owner comes first, because a change of owner clears the set-user-id bit.
  Result<> copy_attributes(const Entry& entry, const Fd& source) {
    const struct statx& info = entry.info;
    int folder = TRY(target_.folder());
    const char* name = entry.name.c_str();
    Fd copy = TRY(own(openat(folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC), "open"));
    TRY(check(fchownat(copy.get(), "", info.stx_uid, info.stx_gid, AT_EMPTY_PATH),
              "set the owner"));
    TRY(copy_extended_attributes(handle(source), handle(copy)));
    if (!S_ISLNK(info.stx_mode)) {
      TRY(check(chmod(handle(copy).c_str(), info.stx_mode & ALLPERMS), "set the mode"));
    }
    timespec times[] = {{info.stx_atime.tv_sec, info.stx_atime.tv_nsec},
                        {info.stx_mtime.tv_sec, info.stx_mtime.tv_nsec}};
    TRY(check(utimensat(folder, name, times, AT_SYMLINK_NOFOLLOW), "set the times"));
    return {};
  }

  Result<> copy_extended_attributes(const std::string& from, const std::string& to) {
    ssize_t size = listxattr(from.c_str(), buffer_.data(), XATTR_LIST_MAX);
    if (size < 0 && errno == ENOTSUP) return {};
    std::string names = buffer_.substr(0, TRY(check(size, "list attributes")));
    for (std::string_view listed : split(names, '\0')) {
      // The host's policy gives the label, and may forbid setting it.
      if (listed.empty() || listed == "security.selinux") continue;
      std::string name(listed);
      size = TRY(check(getxattr(from.c_str(), name.c_str(), buffer_.data(), XATTR_SIZE_MAX),
                       "read attribute {}", printable(name)));
      TRY(check(setxattr(to.c_str(), name.c_str(), buffer_.data(), size, 0), "set attribute {}",
                printable(name)));
    }
    return {};
  }

  Trail target_;
  Fd links_;
  bool at_top_ = true;
  std::unordered_map<uint64_t, uint32_t> names_left_;
  std::string buffer_ = std::string(1 << 20, '\0');
};

}  // namespace

Result<> copy_tree(int from, int to, const std::string& name) {
  TRY(check(mkdirat(to, kLinks, 0700), "make folder {}", kLinks));
  Fd links = TRY(open_at(to, kLinks, O_PATH | O_DIRECTORY));
  {
    // Closed before the end: an open folder keeps its inode, which the caller may be counting on.
    Copier copier(TRY(Trail::start(to)), std::move(links));
    TRY(walk_tree(from, name, copier));
  }
  return erase_tree(to, kLinks);
}

}  // namespace brood::state
