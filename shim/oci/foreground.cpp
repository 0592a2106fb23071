#include "shim/oci/foreground.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/signalfd.h>

#include <csignal>

#include "base/files.h"
#include "base/process.h"

namespace brood::oci {

Result<Foreground> Foreground::begin(Fd terminal) {
  Foreground foreground;
  sigset_t all;
  sigfillset(&all);
  TRY(check(sigprocmask(SIG_BLOCK, &all, nullptr), "block signals"));
  foreground.signals_ = TRY(own(signalfd(-1, &all, SFD_CLOEXEC), "watch signals"));
  if (!terminal) return foreground;

  TRY(set_nonblocking(terminal.get()));
  foreground.terminal_ = std::move(terminal);
  foreground.copy_size();
  // A pipe or a file wants plain newlines. If they reach a screen later, its own terminal adds
  // the carriage returns.
  bool shows_output = isatty(STDOUT_FILENO) != 0;
  if (termios modes{}; !shows_output && tcgetattr(foreground.terminal_.get(), &modes) == 0) {
    modes.c_oflag &= ~ONLCR;
    TRY(check(tcsetattr(foreground.terminal_.get(), TCSANOW, &modes), "set the terminal's modes"));
  }
  if (termios modes{}; tcgetattr(STDIN_FILENO, &modes) == 0) {
    foreground.saved_modes_ = modes;
    cfmakeraw(&modes);
    if (!shows_output) modes.c_oflag = foreground.saved_modes_->c_oflag;
    TRY(check(tcsetattr(STDIN_FILENO, TCSANOW, &modes), "put the terminal in raw mode"));
  }
  return foreground;
}

Foreground::Foreground(Foreground&& other) noexcept
    : signals_(std::move(other.signals_)),
      terminal_(std::move(other.terminal_)),
      saved_modes_(std::exchange(other.saved_modes_, std::nullopt)) {}

Foreground::~Foreground() {
  if (saved_modes_) tcsetattr(STDIN_FILENO, TCSADRAIN, &*saved_modes_);
}

void Foreground::copy_size() const {
  winsize size{};
  if (ioctl(STDIN_FILENO, TIOCGWINSZ, &size) == 0) ioctl(terminal_.get(), TIOCSWINSZ, &size);
}

void Foreground::take_signal(int pidfd) const {
  signalfd_siginfo info{};
  if (read(signals_.get(), &info, sizeof info) != sizeof info) return;
  auto number = static_cast<int>(info.ssi_signo);
  if (number == SIGWINCH && terminal_) {
    copy_size();
  } else if (number != SIGCHLD && number != SIGPIPE) {
    std::ignore = signal_pidfd(pidfd, number);
  }
}

void Foreground::read_input() {
  char buffer[4096];
  ssize_t count = read(STDIN_FILENO, buffer, sizeof buffer);
  if (count > 0) {
    typed_.assign(buffer, count);
    input_ = typed_.back() == '\n' ? Input::kAtLineStart : Input::kInMidLine;
  } else if (count == 0 || errno != EAGAIN) {
    // A terminal has no end of input but this key, and the first only ends a line that has begun.
    typed_.assign(input_ == Input::kInMidLine ? 2 : 1, CEOF);
    input_ = Input::kEnded;
  }
}

void Foreground::write_input() {
  ssize_t count = write(terminal_.get(), typed_.data(), typed_.size());
  if (count >= 0 || errno != EAGAIN) typed_.erase(0, count < 0 ? typed_.size() : count);
}

// Returns whether there was any. A terminal that nobody has open is kept, since closing the master
// would hang up a process that has only redirected its stdio.
bool Foreground::copy_output() {
  char buffer[4096];
  ssize_t count = read(terminal_.get(), buffer, sizeof buffer);
  if (count <= 0) return false;
  if (!write_all(STDOUT_FILENO, {buffer, static_cast<size_t>(count)})) terminal_.reset();
  return true;
}

Result<int> Foreground::attend(sandbox::Child& child) {
  Fd pidfd = TRY(open_pidfd(child.pid()));
  for (bool unused = false;;) {
    bool relaying = terminal_ && !unused;
    pollfd watched[] = {
        {pidfd.get(), POLLIN, 0},
        {signals_.get(), POLLIN, 0},
        {relaying && input_ != Input::kEnded && typed_.empty() ? STDIN_FILENO : -1, POLLIN, 0},
        {relaying ? terminal_.get() : -1,
         static_cast<short>(POLLIN | (typed_.empty() ? 0 : POLLOUT)), 0}};
    // The process may open its terminal again, of which there is no notice.
    TRY(check(TEMP_FAILURE_RETRY(poll(watched, std::size(watched), unused ? 100 : -1)), "poll"));
    if (watched[0].revents != 0) break;
    if (watched[1].revents != 0) take_signal(pidfd.get());
    if (watched[2].revents != 0) read_input();
    if ((watched[3].revents & POLLOUT) != 0) write_input();
    unused = (watched[3].revents & ~POLLOUT) != 0 && !copy_output();
  }
  // No more than the terminal can have held, in case a survivor goes on writing.
  for (int round = 0; round < 64 && terminal_ && copy_output(); ++round) {
  }
  return child.wait();
}

}  // namespace brood::oci
