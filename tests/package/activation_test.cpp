// The daemon's side of socket activation and readiness. tests/vm/ proves the units under systemd.

#include <poll.h>
#include <sys/wait.h>

#include "base/files.h"
#include "base/process.h"
#include "base/sockets.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Plays the service manager.
class Manager : public Site {
 public:
  explicit Manager(int type = SOCK_STREAM)
      : listener_(::socket(AF_UNIX, type | SOCK_CLOEXEC, 0)),
        notices_(::socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)) {
    must(bind_unix(listener_.get(), socket()));
    expect_equal(listen(listener_.get(), 8), 0);
    must(bind_unix(notices_.get(), path("notify")));
  }
  ~Manager() {
    if (pid_ == 0) return;
    kill(pid_, SIGTERM);
    waitpid(pid_, nullptr, 0);
  }

  void activate(const Words& flags, const std::string& count = "1") {
    Fd log = must(open_file(path("log"), O_WRONLY | O_CREAT | O_TRUNC, 0600));
    Words argv = {"/bin/sh", "-c", R"(LISTEN_PID=$$ exec "$0" serve "$@")", built("bin/brood")};
    Words env = {"LISTEN_FDS=" + count, "NOTIFY_SOCKET=" + path("notify"),
                 "BROOD_SOCKET=" + socket(), "BROOD_STATE=" + path("state")};
    pid_ = must(spawn({argv + flags, env, {-1, log.get(), log.get(), listener_.get()}}));
  }
  void terminate() const { kill(pid_, SIGTERM); }
  int wait() {
    wait_for([this] { return !is_running(pid_); }, "the daemon to exit");
    int status = 0;
    waitpid(std::exchange(pid_, 0), &status, 0);
    return WEXITSTATUS(status);
  }

  std::string notice(int timeout_ms = 60'000) const {
    pollfd readable{notices_.get(), POLLIN, 0};
    char text[256] = {};
    if (poll(&readable, 1, timeout_ms) != 1) return "";
    expect_true(recv(notices_.get(), text, sizeof text - 1, 0) > 0, "recv");
    return text;
  }

 private:
  Fd listener_;
  Fd notices_;
  pid_t pid_ = 0;
};

}  // namespace

Test(activation, a_client_that_comes_between_daemons_is_served) {
  Manager manager;
  for (int round = 0; round < 2; ++round) {
    Command early = manager.start({"ls", "/proc/self/fd"}, {"--socket", manager.socket()});
    manager.activate({});
    expect_equal(manager.notice(), "READY=1");
    expect_equal(manager.status().text("state"), "ready");
    expect_equal(early.finish().out, "0\n1\n2\n3\n");  // 3 is the listing's own
    manager.terminate();
    expect_equal(manager.notice(), "STOPPING=1");
    expect_equal(manager.wait(), 0);
  }
}

Test(activation, a_daemon_whose_zygote_fails_is_never_ready) {
  Manager manager;
  manager.activate({manager.write("site.rc", "zygote broken program /bin/false\n")});
  expect_equal(manager.wait(), 125);
  expect_true(manager.notice(0) != "READY=1", "it did not claim to be ready");
}

Test(activation, a_socket_that_is_not_the_daemons_is_an_error) {
  auto expect_refusal = [](int type, const char* name, const char* count, std::string_view why) {
    Manager manager(type);
    manager.activate({"--socket", manager.path(name)}, count);
    expect_equal(manager.wait(), 125);
    expect_contains(manager.log(), why);
  };
  expect_refusal(SOCK_STREAM, "elsewhere", "1", "give --socket the same path");
  expect_refusal(SOCK_STREAM, "brood.sock", "2", "expected one socket");
  expect_refusal(SOCK_SEQPACKET, "brood.sock", "1", "Unix stream socket");
}

Test(activation, a_one_shot_job_does_not_speak_for_the_service_that_runs_it) {
  Manager manager;
  Command job({built("bin/brood"), "run", "--state", manager.path("state"), "--", "true"},
              {"NOTIFY_SOCKET=" + manager.path("notify")});
  expect_equal(job.finish().code, 0);
  expect_equal(manager.notice(0), "");
}

}  // namespace brood::test
