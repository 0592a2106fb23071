// A zygote that does not use Brood's library, and speaks to the daemon as it likes. Its argument
// names the one way in which it departs from an honest one.

#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <sched.h>
#include <sys/syscall.h>

#include <csignal>
#include <cstdlib>
#include <thread>

#include "base/process.h"
#include "base/text.h"
#include "shim/sandbox/messages.h"

namespace brood {
namespace {

using Daemon = Channel<message::ToZygote, message::FromZygote>;
using SpareDaemon = Channel<message::ToSpare, message::FromSpare>;

std::string_view trick;

[[noreturn]] void sleep_for_ever() {
  while (true) pause();
}

// Its last close waits a minute, for data that nobody reads.
Result<Fd> lingering_socket() {
  sockaddr_in place{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* address = reinterpret_cast<sockaddr*>(&place);
  socklen_t size = sizeof place;
  int listener = socket(AF_INET, SOCK_STREAM, 0);
  TRY(check(bind(listener, address, size) | listen(listener, 1), "listen"));
  TRY(check(getsockname(listener, address, &size), "find the port"));
  Fd writer(socket(AF_INET, SOCK_STREAM, 0));
  TRY(check(connect(writer.get(), address, size), "connect"));
  char block[4096] = {};
  while (send(writer.get(), block, sizeof block, MSG_DONTWAIT) > 0) {
  }
  linger minute{1, 60};
  TRY(check(setsockopt(writer.get(), SOL_SOCKET, SO_LINGER, &minute, sizeof minute), "linger"));
  return writer;
}

// From here on a thread holds the pipe's lock, as it waits for a socket that stays silent.
Result<> lock_for_ever(int pipe) {
  auto [near, far] = TRY(make_socket_pair(SOCK_STREAM));
  far.release();
  std::thread(splice, near.release(), nullptr, pipe, nullptr, 1, 0).detach();
  usleep(100'000);
  return {};
}

Result<Fd> locked_pipe() {
  Pipe pipe = TRY(make_pipe());
  TRY(lock_for_ever(pipe.write.release()));
  return std::move(pipe.read);
}

Result<> send_and_let_go(int channel, std::string_view bytes, Fd fd) {
  int fds[] = {fd.get()};
  TRY(send_with_fds(channel, bytes, fds));
  return {};
}

Result<> be_spare(const SpareDaemon& daemon, int zygote_pidfd) {
  auto preparation = TRY(daemon.expect<sandbox::Preparation>());
  for (const auto& [handle, kind] : preparation.handles) {
    if (trick == "stays-in-its-network" && kind == CLONE_NEWNET) continue;
    if (trick == "stays-in-its-root" && kind == CLONE_NEWNS) continue;
    TRY(check(setns(handle.get(), kind), "setns"));
  }
  if (trick != "keeps-capabilities") TRY(sandbox::set_capabilities({}));
  if (trick == "starts-a-thread") std::thread(sleep_for_ever).detach();
  Fd self = TRY(open_pidfd(trick == "names-the-keeper" ? 1 : getpid()));
  if (trick == "names-the-zygote") self = TRY(duplicate(zygote_pidfd));
  Fd listener;
  if (trick == "sends-a-pipe-as-listener") listener = TRY(make_pipe()).read;
  TRY(daemon.send(message::Done{std::move(listener), std::move(self)}));
  if (trick == "answers-twice") TRY(daemon.send(message::Done{}));
  if (trick == "says-it-is-cold") TRY(daemon.send(message::Cold{}));
  if (trick == "says-it-is-cold") sleep_for_ever();
  if (trick == "takes-no-request") shutdown(daemon.fd(), SHUT_RD);
  if (trick == "takes-no-request") sleep_for_ever();
  if (trick == "leaves-once-parked") usleep(50'000);
  if (trick == "leaves-once-parked") return {};

  auto launch = TRY(daemon.expect<sandbox::Launch>());
  // All that would have given it more than its zygote has.
  size_t gifts = preparation.cgroups.size() + preparation.cgroup_view.mounts.size() +
                 launch.pid_files.size() + launch.cgroup_view.mounts.size();
  for (const Fd* fd : {&preparation.keeper, &launch.tenancy.storage_tree, &launch.user_namespace}) {
    gifts += *fd ? 1 : 0;
  }
  TRY(daemon.send(message::Done{}));
  TRY(write_all(launch.stdio.at(1).get(), fmt::format("{} gifts\n", gifts)));
  if (trick == "leaves-a-child" && fork() == 0) sleep_for_ever();
  if (launch.argv.at(0) == "sleep") sleep_for_ever();
  if (launch.argv.at(0) == "hog") std::ignore = std::string(200 << 20, 'x').find('y');
  _exit(to_number<int>(launch.argv.at(0)).value_or(0));
}

Result<> fork_spares(const Daemon& daemon) {
  Fd self = TRY(open_pidfd(getpid()));
  while (std::optional<message::ToZygote> order = TRY(daemon.receive())) {
    auto& fork = std::get<message::Fork>(*order);
    if (trick == "never-forks") {
      fork.channel.release();
      continue;
    }
    TRY(check(setns(fork.keeper.get(), CLONE_NEWPID), "setns"));
    // Unreaped, this child keeps the sandbox's keeper from exiting.
    if (trick == "leaves-a-child" && ::fork() == 0) _exit(0);
    int flags = trick == "keeps-the-wait-status" ? SIGCHLD : CLONE_PARENT | SIGCHLD;
    if (TRY(check(syscall(SYS_clone, flags, 0, 0, 0, 0), "fork")) != 0) continue;
    _exit(be_spare(SpareDaemon(std::move(fork.channel)), self.get()) ? 0 : 1);
  }
  return {};
}

Result<> misspeak(const Daemon& daemon) {
  if (trick == "reports-an-exit") TRY(daemon.send(message::Exited{.pid = 1}));
  if (trick == "shares-the-hosts-etc") TRY(daemon.send(message::Preloaded{{"/etc"}}));
  if (trick == "sends-noise") TRY(write_all(daemon.fd(), "\x07noise"));
  if (trick == "sends-a-megabyte") TRY(daemon.send(message::Warning{std::string(1 << 20, 'x')}));
  if (trick == "sends-a-pipe-as-message") {
    Pipe pipe = TRY(make_pipe());
    pipe.write.release();
    TRY(send_and_let_go(daemon.fd(), "\xFF", std::move(pipe.read)));
  }
  for (int i = 0; trick == "chatters" && i < 100'000; ++i) TRY(daemon.send(message::Preloading{}));
  if (trick == "names-the-keeper-as-successor") {
    Fd keeper = TRY(open_pidfd(1));
    TRY(daemon.send(message::Succeeded{1, std::move(keeper)}));
  }
  if (trick == "locks-its-output") {
    TRY(write_all(STDOUT_FILENO, std::string(100'000, 'x')));
    TRY(lock_for_ever(STDOUT_FILENO));
    TRY(daemon.send(message::Warning{"look"}));
  }
  if (trick == "sends-a-lingering-socket" || trick == "sends-a-locked-pipe") {
    Fd trap = TRY(trick.ends_with("pipe") ? locked_pipe() : lingering_socket());
    TRY(open_file("/storage/set", O_WRONLY | O_CREAT, 0600));
    while (access("/storage/go", F_OK) != 0) usleep(1000);
    TRY(send_and_let_go(daemon.fd(), "\x07noise", std::move(trap)));
    TRY(open_file("/storage/sent", O_WRONLY | O_CREAT, 0600));
  }
  return {};
}

Result<> run() {
  const char* number = getenv(message::kZygoteFdVariable);
  Daemon daemon{Fd(to_number<int>(number != nullptr ? number : "").value_or(-1))};
  TRY(daemon.expect<message::Welcome>());
  TRY(misspeak(daemon));
  // Once this process has gone, its child is the keeper's, and so is each sibling of that child.
  Fd predecessor = TRY(open_pidfd(getpid()));
  if (pid_t successor = TRY(check(fork(), "fork")); successor != 0) {
    Fd handle = TRY(open_pidfd(successor));
    TRY(daemon.send(message::Succeeded{successor, std::move(handle)}));
    sleep_for_ever();
  }
  pollfd gone{predecessor.get(), POLLIN, 0};
  poll(&gone, 1, -1);
  TRY(daemon.send(message::Preloaded{}));
  return fork_spares(daemon);
}

}  // namespace
}  // namespace brood

int main(int argc, char** argv) {
  brood::trick = argc > 1 ? argv[1] : "";
  if (brood::Result<> ran = brood::run(); !ran) puts(ran.error().message.c_str());
  fflush(stdout);
  brood::sleep_for_ever();  // so that the cause which the daemon gives is its own finding
}
