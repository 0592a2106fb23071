#include "shim/sandbox/terminal.h"

#include <sys/ioctl.h>
#include <termios.h>

#include <cstdlib>

#include "base/files.h"
#include "base/sockets.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {

Result<> take_own_terminal(const TerminalPlan& plan, uid_t owner, gid_t group) {
  Fd master = TRY(open_plain_path("/dev/pts/ptmx", O_RDWR | O_NOCTTY));
  TRY(check(unlockpt(master.get()), "unlock it"));
  Fd terminal =
      TRY(own(ioctl(master.get(), TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC), "open it"));
  TRY(check(fchown(terminal.get(), owner, group), "give it to the job"));

  termios modes{};
  winsize size{};
  if (tcgetattr(plan.replaces[0], &modes) == 0 && ioctl(plan.replaces[0], TIOCGWINSZ, &size) == 0) {
    // Unless the client reads the keyboard, its own terminal still translates the output.
    if (plan.replaces[0] != STDIN_FILENO) modes.c_oflag &= ~OPOST;
    TRY(check(tcsetattr(terminal.get(), TCSANOW, &modes), "set its modes"));
    TRY(check(ioctl(terminal.get(), TIOCSWINSZ, &size), "set its size"));
  }
  // Otherwise /dev/tty would be a keyboard at which nobody types.
  if (plan.replaces[0] == STDIN_FILENO) TRY(check(ioctl(terminal.get(), TIOCSCTTY, 0), "adopt it"));
  for (int fd : plan.replaces) TRY(check(dup2(terminal.get(), fd), "descriptor {}", fd));

  int masters[] = {master.get()};
  auto without_waiting = [](int socket, const msghdr* message, int flags) {
    return sendmsg(socket, message, flags | MSG_DONTWAIT);
  };
  TRY(send_with_fds(plan.console.get(), "t", masters, without_waiting));
  return {};
}

}  // namespace brood::sandbox
