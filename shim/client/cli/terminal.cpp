#include "shim/client/cli/terminal.h"

#include <sys/ioctl.h>

#include "base/files.h"
#include "base/sockets.h"

namespace brood::cli {

std::vector<int> Terminal::descriptors_to_replace() {
  std::vector<int> replaced;
  pid_t foreground = tcgetpgrp(STDIN_FILENO);
  bool in_background = foreground > 0 && foreground != getpgrp();
  if (isatty(STDIN_FILENO) && isatty(STDOUT_FILENO) && !in_background) replaced.push_back(0);
  for (int fd : {STDOUT_FILENO, STDERR_FILENO}) {
    if (isatty(fd)) replaced.push_back(fd);
  }
  return replaced;
}

Terminal::Terminal(const std::vector<int>& replaced, Fd console)
    : reads_keyboard_(replaced[0] == STDIN_FILENO),
      screen_(reads_keyboard_ ? STDOUT_FILENO : replaced[0]),
      console_(std::move(console)) {}

Terminal::~Terminal() {
  pollfd waiting{console_.get(), POLLIN, 0};
  if (poll(&waiting, 1, 0) > 0) (void)receive_master();
  while (master_ && copy_output()) {
  }
  if (saved_modes_) tcsetattr(STDIN_FILENO, TCSADRAIN, &*saved_modes_);
}

Terminal::Watched Terminal::watched() const {
  if (!master_) return {{{console_.get(), POLLIN, 0}, {-1, 0, 0}}};
  auto events = static_cast<short>(typed_.empty() ? POLLIN : POLLIN | POLLOUT);
  int keyboard = reads_keyboard_ && typed_.empty() ? STDIN_FILENO : -1;
  return {{{master_.get(), events, 0}, {keyboard, POLLIN, 0}}};
}

Result<> Terminal::serve(const Watched& ready) {
  if (!master_) return ready[0].revents != 0 ? receive_master() : Result<>();
  if (ready[1].revents != 0) {
    char buffer[4096];
    ssize_t count = read(STDIN_FILENO, buffer, sizeof buffer);
    if (count > 0) typed_.assign(buffer, count);
    if (count == 0 || (count < 0 && errno != EAGAIN)) reads_keyboard_ = false;
  }
  if (!typed_.empty()) {
    ssize_t count = write(master_.get(), typed_.data(), typed_.size());
    if (count > 0) typed_.erase(0, count);
  }
  // The job has closed its terminal, but runs on. Closing the master would send it SIGHUP.
  if (ready[0].revents != 0 && !copy_output() && (ready[0].revents & POLLHUP) != 0) {
    master_.release();
    if (saved_modes_) tcsetattr(STDIN_FILENO, TCSADRAIN, &*saved_modes_);
  }
  return {};
}

// The socket closes without one where the job gets the caller's descriptors after all.
Result<> Terminal::receive_master() {
  char byte = 0;
  std::vector<Fd> fds;
  TRY(receive_with_fds(std::exchange(console_, {}).get(), {&byte, 1}, fds));
  if (fds.empty()) return {};
  master_ = std::move(fds[0]);
  TRY(set_nonblocking(master_.get()));
  copy_size();
  if (!reads_keyboard_) return {};

  // Echo, line editing and Ctrl-C are now the business of the job's terminal.
  termios modes{};
  TRY(check(tcgetattr(STDIN_FILENO, &modes), "read the terminal's modes"));
  saved_modes_ = modes;
  cfmakeraw(&modes);
  TRY(check(tcsetattr(STDIN_FILENO, TCSADRAIN, &modes), "set the terminal's modes"));
  return {};
}

bool Terminal::copy_output() {
  char buffer[16384];
  ssize_t count = read(master_.get(), buffer, sizeof buffer);
  if (count <= 0) return false;
  (void)write_all(screen_, {buffer, static_cast<size_t>(count)});  // fails once it has hung up
  return true;
}

bool Terminal::copy_size() const {
  winsize size{};
  return master_ && ioctl(screen_, TIOCGWINSZ, &size) == 0 &&
         ioctl(master_.get(), TIOCSWINSZ, &size) == 0 && reads_keyboard_;
}

}  // namespace brood::cli
