#include "shim/oci/terminal.h"

#include <linux/magic.h>
#include <linux/openat2.h>
#include <sys/vfs.h>

#include "base/files.h"
#include "shim/sandbox/mounts.h"

namespace brood::oci {

Result<> open_terminal(int root, const Process& process, const RuntimeChannel& runtime) {
  // Opening whatever the image calls /dev/ptmx could hand the engine any file at all.
  Result<Fd> folder = sandbox::open_in_root(root, "/dev/pts", O_PATH | O_DIRECTORY);
  struct statfs system {};
  if (!folder || fstatfs(folder->get(), &system) < 0 || system.f_type != DEVPTS_SUPER_MAGIC) {
    return fail("process.terminal: needs a devpts mounted on /dev/pts");
  }
  Fd master = TRY(sandbox::open_in_root(folder->get(), "ptmx", O_RDWR | O_NOCTTY, RESOLVE_NO_XDEV));
  int locked = 0;
  TRY(check(ioctl(master.get(), TIOCSPTLCK, &locked), "unlock the terminal"));
  TRY(check(ioctl(master.get(), TIOCSWINSZ, &process.console_size), "process.consoleSize"));
  Fd slave = TRY(
      own(ioctl(master.get(), TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC), "open the terminal"));
  TRY(check(fchown(slave.get(), process.identity.uid, -1), "give uid {} the terminal",
            process.identity.uid));
  for (int fd = 0; fd < 3; ++fd) TRY(check(dup2(slave.get(), fd), "descriptor {}", fd));
  return runtime.send(message::Terminal{std::move(master)});
}

Result<> bind_console(int root) {
  return sandbox::attach(TRY(sandbox::clone_tree(STDIN_FILENO, "", 0)).get(), root, "/dev/console");
}

Result<> send_terminal(const std::string& socket, int master) {
  Fd engine = TRY(connect_unix(socket));
  TRY(send_with_fds(engine.get(), "/dev/ptmx", {&master, 1}));
  return {};
}

}  // namespace brood::oci
