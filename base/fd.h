// An owned file descriptor.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <utility>

#include "base/result.h"

namespace brood {

class Fd {
 public:
  Fd() = default;
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(other.release()) {}
  Fd& operator=(Fd&& other) noexcept {
    reset(other.release());
    return *this;
  }
  ~Fd() { reset(); }

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }
  int release() { return std::exchange(fd_, -1); }

  void reset(int fd = -1) {
    int saved = errno;
    if (fd_ >= 0) close(fd_);
    fd_ = fd;
    errno = saved;
  }

 private:
  int fd_ = -1;
};

// Owns the descriptor that a system call returned, or explains why there is none.
template <class... Args>
[[nodiscard]] Result<Fd> own(long returned, fmt::format_string<Args...> text, Args&&... args) {
  if (returned < 0) return fail_errno(text, std::forward<Args>(args)...);
  return Fd(static_cast<int>(returned));
}

}  // namespace brood
