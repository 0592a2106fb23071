#include "base/process.h"

#include <sched.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>

#include "base/files.h"
#include "base/text.h"

namespace brood {

Result<pid_t> spawn(const SpawnOptions& options) {
  // Copies that lie above every target, so that placing one cannot overwrite another.
  auto count = static_cast<int>(options.fds.size());
  Fd null = TRY(open_file("/dev/null", O_RDWR));
  std::vector<Fd> copies;
  copies.reserve(options.fds.size());
  for (int fd : options.fds) {
    copies.push_back(
        TRY(own(fcntl(fd < 0 ? null.get() : fd, F_DUPFD_CLOEXEC, count), "copy a descriptor")));
  }

  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  int code = 0;
  for (int target = 0; target < count && code == 0; ++target) {
    code = posix_spawn_file_actions_adddup2(&actions, copies[target].get(), target);
  }
  if (code == 0) code = posix_spawn_file_actions_addclosefrom_np(&actions, count);

  sigset_t all;
  sigset_t none;
  // Not sigfillset: that leaves out libc's two own signals, which the child would then ignore.
  std::memset(&all, 0xFF, sizeof all);
  sigemptyset(&none);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigdefault(&attributes, &all);
  posix_spawnattr_setsigmask(&attributes, &none);
  posix_spawnattr_setflags(&attributes,
                           POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK);

  pid_t pid = 0;
  if (code == 0) {
    code = posix_spawn(&pid, options.argv[0].c_str(), &actions, &attributes,
                       c_strings(options.argv).data(), c_strings(options.env).data());
  }
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  if (code != 0) return fail_code(code, "start {}", options.argv[0]);
  return pid;
}

Result<Ended> run_and_read(const std::vector<std::string>& argv, int stream) {
  Pipe pipe = TRY(make_pipe());
  std::vector<int> fds = {-1, -1, STDERR_FILENO};
  fds.at(stream) = pipe.write.get();
  pid_t pid = TRY(spawn({.argv = argv, .fds = fds}));
  pipe.write.reset();
  Ended ended;
  ended.output = TRY(read_all(pipe.read.get()));
  TRY(check(TEMP_FAILURE_RETRY(waitpid(pid, &ended.status, 0)), "wait for {}", argv[0]));
  return ended;
}

uid_t uid_outside() {
  if (geteuid() != 0) return geteuid();
  std::string map = read_file("/proc/self/uid_map").value_or("");
  std::vector<std::string_view> words = split(map, ' ');
  std::erase(words, "");
  return words.size() > 2 && words[0] == "0" ? to_number<uid_t>(words[1]).value_or(0) : 0;
}

bool release_if_stopped(pid_t child, int status) {
  if (!WIFSTOPPED(status)) return false;
  // An exec raises SIGTRAP only because there is a tracer. Detaching fails if the child was killed.
  long signal = WSTOPSIG(status) == SIGTRAP ? 0 : WSTOPSIG(status);
  ptrace(PTRACE_DETACH, child, nullptr, signal);
  return true;
}

Result<> check_namespace(long result, std::string_view kind) {
  if (result >= 0) return {};
  if (errno != ENOSPC) return fail_errno("make the {} namespace", kind);
  return fail("make the {0} namespace: there are too many (see sysctl user.max_{0}_namespaces)",
              kind);
}

std::vector<std::string> own_environment() {
  std::vector<std::string> all;
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    all.emplace_back(*entry);
  }
  return all;
}

Result<Fd> open_pidfd(pid_t pid) { return own(syscall(SYS_pidfd_open, pid, 0), "open a pidfd"); }

Result<> signal_pidfd(int pidfd, int signal) {
  TRY(check(syscall(SYS_pidfd_send_signal, pidfd, signal, nullptr, 0), "send signal {}", signal));
  return {};
}

std::string describe_status(int status) {
  if (WIFEXITED(status)) return fmt::format("exited with status {}", WEXITSTATUS(status));
  const char* name = sigabbrev_np(WTERMSIG(status));
  if (name == nullptr) return fmt::format("was killed by signal {}", WTERMSIG(status));
  return fmt::format("was killed by SIG{}", name);
}

void work_in_background() {
  sched_param none{};
  sched_setscheduler(0, SCHED_BATCH, &none);  // only a hint, so failure does no harm
}

void keep_to_processors(const std::vector<uint32_t>& numbers) {
  cpu_set_t set{};
  for (uint32_t number : numbers) CPU_SET(number, &set);
  if (!numbers.empty()) sched_setaffinity(0, sizeof set, &set);
}

void share_processors_with(pid_t process) {
  cpu_set_t set{};
  if (sched_getaffinity(process, sizeof set, &set) == 0) sched_setaffinity(0, sizeof set, &set);
}

Result<> die_with_parent() {
  TRY(check(prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0), "set the parent-death signal"));
  return {};
}

}  // namespace brood
