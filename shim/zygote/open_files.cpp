#include "shim/zygote/open_files.h"

#include <algorithm>
#include <climits>

#include "base/files.h"
#include "base/text.h"

namespace brood::zygote {
namespace {

OpenFile describe(int number) {
  OpenFile file{.number = number, .flags = fcntl(number, F_GETFL)};
  char name[PATH_MAX];
  ssize_t size = readlink(fmt::format("/proc/self/fd/{}", number).c_str(), name, sizeof name);
  file.name.assign(name, std::max<ssize_t>(size, 0));
  if (fstat(number, &file.info) != 0) return file;
  mode_t mode = file.info.st_mode;
  bool is_read_only = (file.flags & O_ACCMODE) == O_RDONLY && (S_ISREG(mode) || S_ISDIR(mode));
  bool has_name = file.info.st_nlink > 0 && !file.name.starts_with("/proc/");
  file.can_be_reopened = has_name && (is_read_only || S_ISCHR(mode));
  file.offset = lseek(number, 0, SEEK_CUR);
  if ((fcntl(number, F_GETFD) & FD_CLOEXEC) != 0) file.flags |= O_CLOEXEC;
  return file;
}

// Over a rootfs, each process sees a file through an overlay of its own, with other numbers.
bool is_same(const struct stat& one, const struct stat& other) {
  if ((one.st_mode & S_IFMT) != (other.st_mode & S_IFMT)) return false;
  if (S_ISCHR(one.st_mode)) return one.st_rdev == other.st_rdev;
  return (one.st_dev == other.st_dev && one.st_ino == other.st_ino) ||
         (one.st_size == other.st_size && one.st_mtim.tv_sec == other.st_mtim.tv_sec &&
          one.st_mtim.tv_nsec == other.st_mtim.tv_nsec);
}

void place(Fd fresh, const OpenFile& file) {
  if (fresh.get() == file.number) {
    fresh.release();
  } else {
    dup3(fresh.get(), file.number, file.flags & O_CLOEXEC);
  }
}

void reopen(const OpenFile& file) {
  if (fcntl(file.number, F_GETFD) >= 0) return;  // a service has a socket there
  // Not to wait at a FIFO that the job's own mounts have put in its place.
  Fd fresh(open(file.name.c_str(), file.flags | O_NONBLOCK | O_NOCTTY));
  struct stat info {};
  if (!fresh || fstat(fresh.get(), &info) != 0 || !is_same(info, file.info)) return;
  fcntl(fresh.get(), F_SETFL, file.flags);
  if (file.offset > 0) lseek(fresh.get(), file.offset, SEEK_SET);
  place(std::move(fresh), file);
}

}  // namespace

std::vector<int> open_descriptors() {
  std::vector<int> numbers;
  for (const std::string& name :
       list_directory(AT_FDCWD, "/proc/self/fd").value_or(std::vector<std::string>())) {
    int number = to_number<int>(name).value_or(0);
    // The one that listed them is closed by now.
    if (number > STDERR_FILENO && fcntl(number, F_GETFD) >= 0) numbers.push_back(number);
  }
  return numbers;
}

std::vector<OpenFile> find_open_files(const std::vector<int>& except) {
  std::vector<OpenFile> files;
  for (int number : open_descriptors()) {
    if (std::ranges::count(except, number) == 0) files.push_back(describe(number));
  }
  return files;
}

void reopen(const std::vector<OpenFile>& files) {
  for (const OpenFile& file : files) {
    if (file.can_be_reopened) reopen(file);
  }
}

void hold_places(const std::vector<OpenFile>& files) {
  for (const OpenFile& file : files) {
    if (fcntl(file.number, F_GETFD) < 0) place(Fd(open("/", O_PATH | O_CLOEXEC)), file);
  }
}

void give_up_places(const std::vector<OpenFile>& files) {
  for (const OpenFile& file : files) {
    bool holds_place = (file.flags & O_PATH) == 0 && fcntl(file.number, F_GETFL) == O_PATH;
    if (holds_place) close(file.number);
  }
}

}  // namespace brood::zygote
