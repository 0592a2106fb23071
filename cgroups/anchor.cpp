#include "cgroups/anchor.h"

#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>

#include "base/channel.h"
#include "base/files.h"
#include "base/sockets.h"
#include "cgroups/hierarchies.h"

namespace brood::cgroups {
namespace {

struct Arrival {
  std::string cgroup;
  std::string failure;
  int code = 0;
  WIRE_MEMBERS(cgroup, failure, code)
};
using Line = Channel<std::variant<Arrival>, std::variant<Arrival>>;

Result<std::string> take_post(int line, const systemd::Scope* scope) {
  prctl(PR_SET_NAME, "brood-anchor");
  TRY(check(setsid(), "leave the terminal"));
  sigset_t none;
  sigemptyset(&none);
  signal(SIGTERM, SIG_DFL);
  TRY(check(sigprocmask(SIG_SETMASK, &none, nullptr), "unblock signals"));
  TRY(close_other_descriptors({line}));
  for (int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) close(fd);
  if (scope != nullptr) TRY(systemd::start_scope(*scope));
  return TRY(find_layout()).hierarchies[0].home;
}

[[noreturn]] void be_anchor(const Line& line, const systemd::Scope* scope) {
  Result<std::string> cgroup = take_post(line.fd(), scope);
  Arrival arrival =
      cgroup ? Arrival{*cgroup} : Arrival{"", cgroup.error().message, cgroup.error().code};
  if (line.send(arrival) && cgroup) std::ignore = line.receive();
  _exit(0);
}

// As an orphan, since a daemon that is stopping waits for all of its children.
Result<> fork_anchor(Fd far_end, const systemd::Scope* scope) {
  int was_subreaper = 0;
  TRY(check(prctl(PR_GET_CHILD_SUBREAPER, &was_subreaper), "start an anchor"));
  TRY(check(prctl(PR_SET_CHILD_SUBREAPER, 0), "start an anchor"));
  Result<pid_t> parent = check(fork(), "start an anchor");
  if (parent == 0) {
    if (fork() == 0) be_anchor(Line(std::move(far_end)), scope);
    _exit(0);
  }
  if (parent) TEMP_FAILURE_RETRY(waitpid(*parent, nullptr, 0));
  TRY(check(prctl(PR_SET_CHILD_SUBREAPER, was_subreaper), "become a subreaper again"));
  return parent.map([](pid_t) {});
}

Result<std::unique_ptr<Anchor>> start_anchor(const systemd::Scope* scope) {
  auto [near, far] = TRY(make_socket_pair(SOCK_SEQPACKET));
  Line line(std::move(near));
  TRY(fork_anchor(std::move(far), scope));
  auto message = TRY(line.receive());
  if (!message) return fail_code(EAGAIN, "start an anchor");
  Arrival arrival = std::get<Arrival>(*message);
  if (!arrival.failure.empty()) return Failure(Error{arrival.failure, arrival.code});
  // Nothing more is sent, so the one event left on this socket is the anchor's death.
  TRY(check(fcntl(line.fd(), F_SETOWN, getpid()), "watch an anchor"));
  TRY(check(fcntl(line.fd(), F_SETSIG, SIGTERM), "watch an anchor"));
  TRY(check(fcntl(line.fd(), F_SETFL, O_ASYNC), "watch an anchor"));
  return std::make_unique<Anchor>(Fd(line.release()), arrival.cgroup);
}

}  // namespace

Result<std::unique_ptr<Anchor>> Anchor::in_present_unit() { return start_anchor(nullptr); }

Result<std::unique_ptr<Anchor>> Anchor::in_new_scope(const systemd::Scope& scope) {
  return start_anchor(&scope);
}

Anchor::~Anchor() { fcntl(line_.get(), F_SETFL, 0); }

}  // namespace brood::cgroups
