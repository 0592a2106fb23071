#include "tests/faults/saboteur.h"

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>

#include "base/files.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

constexpr int kSyscallStop = SIGTRAP | 0x80;

// The tracer is a process of its own, since its exit lets every tracee go on.
void go_on_if(bool holds) {
  if (!holds) _exit(0);
}

void change_registers(pid_t pid, void (*change)(user_regs_struct&)) {
  user_regs_struct registers{};
  iovec place{&registers, sizeof registers};
  go_on_if(ptrace(PTRACE_GETREGSET, pid, NT_PRSTATUS, &place) == 0);
  change(registers);
  go_on_if(ptrace(PTRACE_SETREGSET, pid, NT_PRSTATUS, &place) == 0);
}

// Runs `pid` to the entry or the exit of a call.
__ptrace_syscall_info step(pid_t pid) {
  int status = 0;
  for (long signal = 0;; signal = status >> 16 == 0 ? WSTOPSIG(status) : 0) {
    go_on_if(ptrace(PTRACE_SYSCALL, pid, 0, signal) == 0);
    go_on_if(waitpid(pid, &status, __WALL) == pid && WIFSTOPPED(status));
    if (WSTOPSIG(status) == kSyscallStop) break;
  }
  __ptrace_syscall_info info{};
  go_on_if(ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof info, &info) > 0);
  return info;
}

// The call becomes one that does nothing, and that any profile allows.
void fail_call(pid_t pid) {
#if defined(__x86_64__)
  change_registers(pid, [](user_regs_struct& registers) { registers.orig_rax = SYS_getpid; });
  step(pid);
  change_registers(pid, [](user_regs_struct& registers) { registers.rax = -EIO; });
#elif defined(__aarch64__)
  int number = SYS_getpid;
  iovec place{&number, sizeof number};
  go_on_if(ptrace(PTRACE_SETREGSET, pid, NT_ARM_SYSTEM_CALL, &place) == 0);
  step(pid);
  change_registers(pid, [](user_regs_struct& registers) { registers.regs[0] = -EIO; });
#endif
}

// Returns it stopped at its birth.
pid_t await_child(const std::vector<pid_t>& parents) {
  bool parent_is_free = false;
  for (pid_t child = 0;;) {
    if (child != 0 && parent_is_free) return child;
    int status = 0;
    pid_t pid = waitpid(-1, &status, __WALL);
    go_on_if(pid > 0 && WIFSTOPPED(status));
    if (std::ranges::find(parents, pid) == parents.end()) {
      child = pid;
    } else if (status >> 16 == 0) {
      ptrace(PTRACE_CONT, pid, 0, WSTOPSIG(status));
    } else {
      parent_is_free = ptrace(PTRACE_DETACH, pid, 0, 0) == 0;
    }
  }
}

[[noreturn]] void trace(const std::vector<pid_t>& parents,
                        const std::optional<Saboteur::Target>& target, int seen) {
  constexpr long kOptions = PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACEFORK | PTRACE_O_TRACECLONE;
  for (pid_t parent : parents) go_on_if(ptrace(PTRACE_SEIZE, parent, 0, kOptions) == 0);
  go_on_if(write(seen, "!", 1) == 1);
  pid_t child = await_child(parents);
  for (size_t index = 0;;) {
    __ptrace_syscall_info info = step(child);
    // When the heap grows depends on the parent's past, and would shift the other calls' places.
    if (info.op != PTRACE_SYSCALL_INFO_ENTRY || info.entry.nr == SYS_brk) continue;
    SystemCall call{info.entry.nr, info.entry.nr == SYS_prctl ? info.entry.args[0] : 0};
    go_on_if(call.number != SYS_getppid && write(seen, &call, sizeof call) == sizeof call);
    if (!target || index++ != target->index) continue;
    if (call == target->call) fail_call(child);
    _exit(0);
  }
}

}  // namespace

Saboteur::Saboteur(const std::vector<pid_t>& parents, std::optional<Target> target) {
  int ends[2];
  expect_equal(pipe2(ends, O_CLOEXEC), 0);
  seen_ = Fd(ends[0]);
  Fd writer(ends[1]);
  tracer_ = must(check(fork(), "fork"));
  if (tracer_ == 0) trace(parents, target, writer.get());
  writer.reset();
  char ready = 0;
  expect_true(read(seen_.get(), &ready, 1) == 1, "the processes can be traced");
}

void Saboteur::stop() {
  if (tracer_ == 0) return;
  kill(tracer_, SIGKILL);
  waitpid(std::exchange(tracer_, 0), nullptr, 0);
}

std::vector<SystemCall> Saboteur::finish() {
  stop();
  std::vector<SystemCall> calls;
  for (SystemCall call; read(seen_.get(), &call, sizeof call) == sizeof call;)
    calls.push_back(call);
  return calls;
}

}  // namespace brood::test
