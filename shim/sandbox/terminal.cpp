#include "shim/sandbox/terminal.h"

#include <linux/magic.h>
#include <linux/openat2.h>
#include <termios.h>

#include <cstdlib>

#include "base/files.h"
#include "base/probe.h"
#include "base/sockets.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {
namespace {

// Returns the other end of `master`, which it has put on each of `replaces`. That end is opened
// through the master, since a name in /dev/pts could have been mounted over.
Result<Fd> install_terminal(int master, uid_t owner, gid_t group,
                            const std::vector<int>& replaces) {
  TRY(check(unlockpt(master), "unlock the terminal"));
  Fd terminal =
      TRY(own(ioctl(master, TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC), "open the terminal"));
  TRY(check(fchown(terminal.get(), owner, group), "give uid {} the terminal", owner));
  for (int fd : replaces) TRY(check(dup2(terminal.get(), fd), "descriptor {}", fd));
  return terminal;
}

}  // namespace

Result<> take_own_terminal(const TerminalPlan& plan, uid_t owner, gid_t group) {
  int first = plan.replaces[0];
  termios modes{};
  winsize size{};
  bool has_model = tcgetattr(first, &modes) == 0 && ioctl(first, TIOCGWINSZ, &size) == 0;
  Fd master = TRY(open_plain_path("/dev/pts/ptmx", O_RDWR | O_NOCTTY));
  Fd terminal = TRY(install_terminal(master.get(), owner, group, plan.replaces));
  if (has_model) {
    // Unless the client reads the keyboard, its own terminal still translates the output.
    if (first != STDIN_FILENO) modes.c_oflag &= ~OPOST;
    TRY(check(tcsetattr(terminal.get(), TCSANOW, &modes), "set its modes"));
    TRY(check(ioctl(terminal.get(), TIOCSWINSZ, &size), "set its size"));
  }
  // Otherwise /dev/tty would be a keyboard at which nobody types.
  if (first == STDIN_FILENO) TRY(check(ioctl(terminal.get(), TIOCSCTTY, 0), "adopt it"));

  int masters[] = {master.get()};
  auto without_waiting = [](int socket, const msghdr* message, int flags) {
    return sendmsg(socket, message, flags | MSG_DONTWAIT);
  };
  TRY(send_with_fds(plan.console.get(), "t", masters, without_waiting));
  return {};
}

Result<Fd> take_terminal_in(int root, uid_t owner, const winsize& size) {
  // Opening whatever the image calls /dev/ptmx could hand the engine any file at all.
  Result<Fd> folder = open_in_root(root, "/dev/pts", O_PATH | O_DIRECTORY);
  if (!folder || is_on_filesystem(folder->get(), DEVPTS_SUPER_MAGIC) != true) {
    return fail("needs a devpts mounted on /dev/pts");
  }
  Fd master = TRY(open_in_root(folder->get(), "ptmx", O_RDWR | O_NOCTTY, RESOLVE_NO_XDEV));
  Fd terminal = TRY(install_terminal(master.get(), owner, -1, {0, 1, 2}));
  TRY(check(ioctl(terminal.get(), TIOCSWINSZ, &size), "set its size"));
  return master;
}

}  // namespace brood::sandbox
