#include "base/files.h"

#include <dirent.h>
#include <poll.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdio>
#include <memory>

#include "base/paths.h"

namespace brood {

Result<Fd> open_at(int dir, const std::string& path, int flags, mode_t mode) {
  return own(openat(dir, path.c_str(), flags | O_CLOEXEC | O_NOCTTY, mode), "open {}", path);
}

Result<Fd> open_file(const std::string& path, int flags, mode_t mode) {
  return open_at(AT_FDCWD, path, flags, mode);
}

Result<Fd> duplicate(int fd) { return own(fcntl(fd, F_DUPFD_CLOEXEC, 3), "copy a descriptor"); }

Result<std::string> read_all(int fd, size_t limit) {
  std::string data;
  char chunk[4096];
  while (ssize_t count = TRY(check(TEMP_FAILURE_RETRY(read(fd, chunk, sizeof chunk)), "read"))) {
    data.append(chunk, count);
    if (data.size() > limit) return fail("larger than the limit of {} bytes", limit);
  }
  return data;
}

Result<std::string> read_file(const std::string& path, size_t limit) {
  return read_file_at(AT_FDCWD, path, limit);
}

Result<std::string> read_file_at(int dir, const std::string& path, size_t limit) {
  Fd file = TRY(open_at(dir, path, O_RDONLY));
  return context(read_all(file.get(), limit), "{}", path);
}

Result<> write_all(int fd, std::string_view data) {
  while (!data.empty()) {
    ssize_t count = write(fd, data.data(), data.size());
    if (count >= 0) {
      data.remove_prefix(count);
    } else if (errno == EAGAIN) {
      pollfd writable{fd, POLLOUT, 0};
      poll(&writable, 1, -1);
    } else if (errno != EINTR) {
      return fail_errno("write");
    }
  }
  return {};
}

Result<> write_file_at(int dir, const std::string& path, std::string_view data) {
  Fd file = TRY(open_at(dir, path, O_WRONLY));
  return context(write_all(file.get(), data), "{}", path);
}

Result<> replace_file(const std::string& path, std::string_view data, mode_t mode) {
  std::string draft = fmt::format("{}.{}.new", path, gettid());
  Fd file = TRY(open_file(draft, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW, mode));
  Result<> replaced = [&]() -> Result<> {
    TRY(context(write_all(file.get(), data), "{}", path));
    TRY(check(fsync(file.get()), "sync {}", path));
    TRY(check(rename(draft.c_str(), path.c_str()), "replace {}", path));
    return {};
  }();
  if (!replaced) {
    unlink(draft.c_str());
    return replaced;
  }
  Fd folder = TRY(open_file(parent_of(path), O_RDONLY | O_DIRECTORY));
  TRY(check(fsync(folder.get()), "sync the folder of {}", path));
  return {};
}

Result<> make_directories(const std::string& path, mode_t mode) {
  struct stat info {};
  if (stat(path.c_str(), &info) == 0) {
    if (S_ISDIR(info.st_mode)) return {};
    return fail_code(ENOTDIR, "{}", path);
  }
  if (std::string parent = parent_of(path); parent != path) TRY(make_directories(parent, mode));
  if (mkdir(path.c_str(), mode) == 0) {
    TRY(check(chmod(path.c_str(), mode), "set the mode of {}", path));
  } else if (errno != EEXIST) {
    return fail_errno("make folder {}", path);
  }
  return {};
}

Result<std::vector<std::string>> list_directory(int dir, const std::string& path) {
  Fd fd = TRY(open_at(dir, path, O_RDONLY | O_DIRECTORY));
  std::unique_ptr<DIR, int (*)(DIR*)> stream(fdopendir(fd.get()), closedir);
  if (!stream) return fail_errno("list {}", path);
  fd.release();
  std::vector<std::string> names;
  while (true) {
    errno = 0;  // which alone tells an error from the end
    const dirent* entry = readdir(stream.get());
    if (entry == nullptr && errno != 0) return fail_errno("list {}", path);
    if (entry == nullptr) break;
    std::string_view name = entry->d_name;
    if (name != "." && name != "..") names.emplace_back(name);
  }
  std::sort(names.begin(), names.end());
  return names;
}

Result<Pipe> make_pipe() {
  int ends[2];
  TRY(check(pipe2(ends, O_CLOEXEC), "make a pipe"));
  return Pipe{Fd(ends[0]), Fd(ends[1])};
}

Result<> set_nonblocking(int fd) {
  int flags = TRY(check(fcntl(fd, F_GETFL), "read descriptor flags"));
  TRY(check(fcntl(fd, F_SETFL, flags | O_NONBLOCK), "set descriptor flags"));
  return {};
}

Result<> close_other_descriptors(std::vector<int> keep) {
  std::sort(keep.begin(), keep.end());
  int first = 3;
  for (int fd : keep) {
    if (fd > first) TRY(check(close_range(first, fd - 1, 0), "close descriptors"));
    first = std::max(first, fd + 1);
  }
  TRY(check(close_range(first, ~0U, 0), "close descriptors"));
  return {};
}

void occupy_standard_descriptors() {
  for (int fd = 0; fd < 3; ++fd) {
    if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd) _exit(125);
  }
}

}  // namespace brood
