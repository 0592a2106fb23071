// Files and descriptors. Every descriptor made here is close-on-exec.
#pragma once

#include <fcntl.h>
#include <sys/types.h>

#include <string>
#include <string_view>
#include <vector>

#include "base/fd.h"

namespace brood {

constexpr size_t kMaxFileBytes = 64 << 20;

Result<Fd> open_at(int dir, const std::string& path, int flags, mode_t mode = 0);
Result<Fd> open_file(const std::string& path, int flags, mode_t mode = 0);
Result<Fd> duplicate(int fd);

// Reads to the end of the file, and fails beyond `limit` bytes.
Result<std::string> read_all(int fd, size_t limit = kMaxFileBytes);
Result<std::string> read_file(const std::string& path, size_t limit = kMaxFileBytes);
Result<std::string> read_file_at(int dir, const std::string& path, size_t limit = kMaxFileBytes);

// Writes all of `data`, waiting if the descriptor is non-blocking and full.
Result<> write_all(int fd, std::string_view data);
// Writes to a file that exists already, such as one under /proc or in a cgroup.
Result<> write_file_at(int dir, const std::string& path, std::string_view data);
// Replaces a file so that a crash leaves either the old content or the new.
Result<> replace_file(const std::string& path, std::string_view data, mode_t mode);

// Like `mkdir -p`. Folders that it makes get exactly `mode`, whatever the umask.
Result<> make_directories(const std::string& path, mode_t mode);
// The names in a folder, sorted, without "." and "..".
Result<std::vector<std::string>> list_directory(int dir, const std::string& path);

struct Pipe {
  Fd read;
  Fd write;
};
Result<Pipe> make_pipe();
Result<> set_nonblocking(int fd);

// Closes every descriptor from 3 up, except those in `keep`.
Result<> close_other_descriptors(std::vector<int> keep);
// Opens /dev/null on whichever of 0, 1 and 2 is closed, so that nothing else lands there.
void occupy_standard_descriptors();

}  // namespace brood
