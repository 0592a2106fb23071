#include "tests/seccomp/filters.h"

#include <poll.h>
#include <seccomp.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <nlohmann/json.hpp>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

constexpr int kLoadFailed = 255;

long load(const seccomp::Filter& filter, uint32_t flags = 0) {
  sock_fprog program{static_cast<unsigned short>(filter.program.size()),
                     const_cast<sock_filter*>(filter.program.data())};
  prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);  // a kill leaves no core file
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  long loaded = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, filter.flags | flags, &program);
  if (loaded < 0) _exit(kLoadFailed);
  return loaded;
}

int status_of(pid_t child) {
  int status = 0;
  must(check(waitpid(child, &status, 0), "wait for the child"));
  expect_true(status != W_EXITCODE(kLoadFailed, 0), "the kernel takes the filter");
  return status;
}

bool was_killed(int status) { return WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS; }

std::string action_name(uint32_t action) {
  int data = static_cast<int>(action & SECCOMP_RET_DATA);
  switch (action & SECCOMP_RET_ACTION_FULL) {
    case SECCOMP_RET_ALLOW:
      return "allow";
    case SECCOMP_RET_LOG:
      return "log";
    case SECCOMP_RET_TRACE:
      return fmt::format("trace {}", data);
    case SECCOMP_RET_USER_NOTIF:
      return "notify";
    case SECCOMP_RET_ERRNO:
      return strerrorname_np(data);
    case SECCOMP_RET_TRAP:
      return "trap";
    case SECCOMP_RET_KILL_THREAD:
      return "kill thread";
    default:
      return "kill";
  }
}

}  // namespace

Result<seccomp::Filter> compile_text(const std::string& json, const seccomp::Target& target) {
  return seccomp::compile_json(must(parse_json(json)), "seccomp", target);
}

std::string outcome(const seccomp::Filter& filter, const std::function<long()>& body) {
  pid_t child = must(check(fork(), "fork"));
  if (child == 0) {
    load(filter);
    _exit(body() < 0 ? errno : 0);
  }
  int status = status_of(child);
  if (was_killed(status)) return "killed";
  if (WIFSIGNALED(status)) return sigabbrev_np(WTERMSIG(status));
  return status == 0 ? "ok" : strerrorname_np(WEXITSTATUS(status));
}

std::string outcome(const seccomp::Filter& filter, long call, const Arguments& arguments) {
  const Arguments& a = arguments;
  return outcome(filter, [&] { return syscall(call, a[0], a[1], a[2], a[3], a[4], a[5]); });
}

std::string output(const seccomp::Filter& filter, const std::vector<std::string>& command) {
  Pipe pipe = must(make_pipe());
  std::vector<char*> argv = c_strings(command);
  std::vector<std::string> environment = {"PATH=/usr/bin:/bin"};
  std::vector<char*> envp = c_strings(environment);
  pid_t child = must(check(fork(), "fork"));
  if (child == 0) {
    dup2(pipe.write.get(), STDOUT_FILENO);
    dup2(pipe.write.get(), STDERR_FILENO);
    load(filter);
    execve(argv[0], argv.data(), envp.data());
    _exit(127);
  }
  pipe.write.reset();
  std::string text = must(read_all(pipe.read.get()));
  int status = status_of(child);
  if (was_killed(status)) return text + "killed";
  return status == 0 ? text : fmt::format("{}wait status {:#x}", text, status);
}

std::string notified_call(const seccomp::Filter& filter, const std::function<long()>& body) {
  // The child can make no call to pass its listener on, so it shares our descriptors instead.
  auto* listener = static_cast<volatile int*>(
      mmap(nullptr, sizeof(int), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
  auto child = static_cast<pid_t>(
      must(check(syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0), "clone")));
  if (child == 0) {
    *listener = static_cast<int>(load(filter, SECCOMP_FILTER_FLAG_NEW_LISTENER));
    body();
    _exit(0);
  }
  Fd ended = must(own(syscall(SYS_pidfd_open, child, 0), "pidfd_open"));
  std::array<pollfd, 2> events = {{{ended.get(), POLLIN, 0}, {-1, POLLIN, 0}}};
  while (poll(events.data(), events.size(), 1) <= 0) events[1].fd = *listener ? *listener : -1;

  seccomp_notif heard{};
  bool got =
      (events[1].revents & POLLIN) && ioctl(*listener, SECCOMP_IOCTL_NOTIF_RECV, &heard) == 0;
  kill(child, SIGKILL);
  status_of(child);
  close(*listener);
  return got ? seccomp::call_name(heard.data.arch, heard.data.nr) : "nothing";
}

std::string decision(const seccomp::Filter& filter, uint32_t arch, uint32_t number,
                     const Arguments& arguments) {
  seccomp_data data{.nr = static_cast<int>(number), .arch = arch};
  std::ranges::copy(arguments, data.args);
  uint32_t value = 0;
  for (size_t at = 0;; ++at) {
    const sock_filter& step = filter.program.at(at);
    switch (step.code) {
      case BPF_LD | BPF_W | BPF_ABS:
        memcpy(&value, reinterpret_cast<const char*>(&data) + step.k, sizeof(value));
        break;
      case BPF_ALU | BPF_AND | BPF_K:
        value &= step.k;
        break;
      case BPF_JMP | BPF_JA:
        at += step.k;
        break;
      case BPF_JMP | BPF_JEQ | BPF_K:
        at += value == step.k ? step.jt : step.jf;
        break;
      case BPF_JMP | BPF_JGE | BPF_K:
        at += value >= step.k ? step.jt : step.jf;
        break;
      case BPF_JMP | BPF_JGT | BPF_K:
        at += value > step.k ? step.jt : step.jf;
        break;
      default:
        expect_equal(step.code, BPF_RET | BPF_K);
        return action_name(step.k);
    }
  }
}

std::string decision(const seccomp::Filter& filter, uint32_t token, const std::string& call,
                     const Arguments& arguments) {
  int number = seccomp_syscall_resolve_name_arch(token, call.c_str());
  expect_true(number >= 0, call + " exists");
  return decision(filter, token == SCMP_ARCH_X32 ? SCMP_ARCH_X86_64 : token, number, arguments);
}

#ifdef __x86_64__
long x86_getpid() {
  long result = 20;
  asm volatile("int $0x80" : "+a"(result) : : "memory", "r8", "r9", "r10", "r11");
  if (result < 0) errno = static_cast<int>(-result);
  return result;
}

bool kernel_offers_x86() {
  return outcome({.program = {BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)}}, x86_getpid) == "ok";
}
#endif

}  // namespace brood::test
