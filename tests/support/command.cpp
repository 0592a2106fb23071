#include "tests/support/command.h"

#include <poll.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <algorithm>
#include <chrono>
#include <csignal>

#include "base/files.h"
#include "base/paths.h"
#include "base/process.h"
#include "base/text.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

// Everything takes some twenty times as long in the VM lane.
const int kPatienceMs = getenv("BROOD_VM") != nullptr ? 600'000 : 120'000;
constexpr const char* kPath = "/usr/sbin:/usr/bin:/sbin:/bin";

void read_some(Fd& pipe, std::string& into) {
  char buffer[65536];
  ssize_t count = read(pipe.get(), buffer, sizeof buffer);
  if (count <= 0) return pipe.reset();
  into.append(buffer, count);
}

}  // namespace

Words operator+(Words first, const Words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Command::Command(Words argv, const Words& env) {
  ::signal(SIGPIPE, SIG_IGN);
  Pipe in = must(make_pipe());
  Pipe out = must(make_pipe());
  Pipe err = must(make_pipe());
  argv[0] = must(find_program(argv[0], kPath));
  SpawnOptions options{argv, env, {in.read.get(), out.write.get(), err.write.get()}};
  options.env.push_back(fmt::format("PATH={}", kPath));
  for (const char* name : {"XDG_RUNTIME_DIR", "ASAN_OPTIONS", "UBSAN_OPTIONS"}) {
    if (const char* value = getenv(name)) options.env.push_back(fmt::format("{}={}", name, value));
  }
  pid_ = must(spawn(options));
  in_ = std::move(in.write);
  out_ = std::move(out.read);
  err_ = std::move(err.read);
}

Command::Command(Command&& other) noexcept
    : pid_(std::exchange(other.pid_, 0)),
      in_(std::move(other.in_)),
      out_(std::move(other.out_)),
      err_(std::move(other.err_)),
      unread_(std::move(other.unread_)) {}

Command::~Command() {
  if (pid_ == 0) return;
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

void Command::signal(int number) const { expect_true(pid_ > 0 && kill(pid_, number) == 0, "kill"); }

void Command::write(std::string_view input) const { must(write_all(in_.get(), input)); }

std::string Command::read_line() {
  while (unread_.find('\n') == std::string::npos) {
    if (!out_) {
      Finished ended = finish();
      expect_true(false, fmt::format("a line came before exit {}: {}", ended.code, ended.err));
    }
    pollfd readable{out_.get(), POLLIN, 0};
    expect_true(poll(&readable, 1, kPatienceMs) > 0, "a line came in time");
    read_some(out_, unread_);
  }
  std::string line = unread_.substr(0, unread_.find('\n'));
  unread_.erase(0, line.size() + 1);
  return line;
}

Finished Command::finish(std::string_view input) {
  Finished finished{.out = std::move(unread_)};
  must(set_nonblocking(in_.get()));
  while (out_ || err_) {
    if (input.empty()) in_.reset();
    pollfd watched[] = {{in_.get(), POLLOUT, 0}, {out_.get(), POLLIN, 0}, {err_.get(), POLLIN, 0}};
    expect_true(poll(watched, 3, kPatienceMs) > 0, "the command ended in time: " + finished.err);
    if (watched[0].revents != 0) {
      ssize_t count = ::write(in_.get(), input.data(), input.size());
      input.remove_prefix(count < 0 ? input.size() : count);
    }
    if (watched[1].revents != 0) read_some(out_, finished.out);
    if (watched[2].revents != 0) read_some(err_, finished.err);
  }
  int status = 0;
  expect_true(waitpid(std::exchange(pid_, 0), &status, 0) > 0, "waitpid");
  finished.code = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  return finished;
}

std::string shell(const std::string& script) {
  Finished finished = Command({"sh", "-ec", script}).finish();
  expect_true(finished.code == 0, fmt::format("[{}] succeeded: {}", script, finished.err));
  return finished.out;
}

void wait_for(const std::function<bool()>& condition, std::string_view what, const char* file,
              int line) {
  auto deadline = std::chrono::steady_clock::now() + std::chrono::milliseconds(kPatienceMs / 2);
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) {
      fail_test(file, line, fmt::format("gave up waiting for {}", what));
    }
    usleep(5000);
  }
}

std::vector<pid_t> children_named(pid_t parent, const std::string& name) {
  std::vector<pid_t> children = children_of(parent);
  std::erase_if(children, [&](pid_t pid) {
    return read_file(fmt::format("/proc/{}/comm", pid)).value_or("") != name + "\n";
  });
  return children;
}

bool is_running(pid_t pid) {
  std::string stat = read_file(fmt::format("/proc/{}/stat", pid)).value_or(") Z");
  return stat.substr(stat.rfind(')'), 3) != ") Z";
}

std::string cgroups_of(pid_t pid) { return must(read_file(fmt::format("/proc/{}/cgroup", pid))); }

std::vector<pid_t> children_of(pid_t parent) {
  std::vector<pid_t> children;
  for (const std::string& name : must(list_directory(AT_FDCWD, "/proc"))) {
    std::optional<pid_t> pid = to_number<pid_t>(name);
    std::string status = pid ? read_file("/proc/" + name + "/status").value_or("") : "";
    if (status.find(fmt::format("\nPPid:\t{}\n", parent)) != std::string::npos) {
      children.push_back(*pid);
    }
  }
  return children;
}

std::vector<pid_t> descendants_of(pid_t root) {
  std::vector<pid_t> found = children_of(root);
  for (size_t i = 0; i < found.size(); ++i) {
    for (pid_t child : children_of(found[i])) found.push_back(child);
  }
  return found;
}

bool has_sandboxes(pid_t daemon) {
  auto space_of = [](pid_t pid) {
    struct stat info {};
    stat(fmt::format("/proc/{}/ns/pid", pid).c_str(), &info);
    return info.st_ino;
  };
  return std::ranges::any_of(descendants_of(daemon),
                             [&](pid_t pid) { return space_of(pid) != space_of(daemon); });
}

std::string built(std::string_view path) { return join_path(must(install_prefix()), path); }

}  // namespace brood::test
