#include "shim/helpers/light_keeper.h"

#include <sched.h>
#include <sys/syscall.h>

#include <atomic>
#include <csignal>

#include "base/files.h"
#include "base/process.h"
#include "shim/helpers/keeper.h"

namespace brood::helpers {
namespace {

// Shuts down `builder`, which says that the memory is free again. If the builder answers, the
// daemon has been told of this keeper, and it waits for `daemon` to close. Then it exits.
[[noreturn]] void wait_without_memory(long builder, long daemon) {
#if defined(__x86_64__)
  asm volatile(
      "mov %[shutdown], %%eax; mov %[write_end], %%esi; syscall;"
      "xor %%esi, %%esi; xor %%edx, %%edx; mov %[size_only], %%r10d; xor %%r8d, %%r8d;"
      "xor %%r9d, %%r9d; mov %[receive], %%eax; syscall;"
      "test %%rax, %%rax; jle 1f;"
      "mov %%rbx, %%rdi; mov %[receive], %%eax; syscall;"
      "1: xor %%edi, %%edi; mov %[exit], %%eax; syscall"
      :
      : "D"(builder), "b"(daemon), [shutdown] "i"(SYS_shutdown), [write_end] "i"(SHUT_WR),
        [receive] "i"(SYS_recvfrom), [size_only] "i"(MSG_TRUNC), [exit] "i"(SYS_exit)
      : "memory");
#elif defined(__aarch64__)
  register long first asm("x9") = builder;
  register long second asm("x10") = daemon;
  asm volatile(
      "mov x0, x9; mov x1, %[write_end]; mov x8, %[shutdown]; svc 0;"
      "mov x1, xzr; mov x2, xzr; mov x3, %[size_only]; mov x4, xzr; mov x5, xzr;"
      "mov x0, x9; mov x8, %[receive]; svc 0;"
      "cmp x0, 0; b.le 1f;"
      "mov x0, x10; svc 0;"
      "1: mov x0, xzr; mov x8, %[exit]; svc 0"
      :
      : "r"(first), "r"(second), [shutdown] "i"(SYS_shutdown), [write_end] "i"(SHUT_WR),
        [receive] "i"(SYS_recvfrom), [size_only] "i"(MSG_TRUNC), [exit] "i"(SYS_exit)
      : "memory");
#endif
  __builtin_unreachable();
}

// What the two processes share. The keeper has its own copy of each descriptor.
struct Loan {
  const message::BuildSandbox& order;
  int builder;
  int builders_own_end;
  int daemon;
  Result<> outcome;
  std::atomic<bool> returned = false;
};

Result<> build(const Loan& loan) {
  TRY(become_keeper());
  TRY(build_sandbox(loan.order));
  return close_other_descriptors({loan.builder, loan.daemon});
}

int run_on_loan(void* argument) {
  Loan& loan = *static_cast<Loan*>(argument);
  close(loan.builders_own_end);  // or a keeper that fails would wait on itself for ever
  loan.outcome = build(loan);
  int builder = loan.builder;
  int daemon = loan.daemon;
  loan.returned = true;
  wait_without_memory(builder, daemon);
}

struct Borrower {
  Fd pidfd;
  Fd socket;
};

Result<Borrower> lend_memory(Loan& loan) {
  // Every keeper in turn has this stack, and uses a few pages of it.
  alignas(16) static char stack[256 << 10];
  auto [near, far] = TRY(make_socket_pair(SOCK_SEQPACKET));
  loan.builder = far.get();
  loan.builders_own_end = near.get();
  int pidfd = -1;
  TRY(check_namespace(
      clone(run_on_loan, std::end(stack), kCloneFlags | CLONE_VM | CLONE_PIDFD, &loan, &pidfd),
      "pid"));
  // Until the keeper shuts the socket down or dies, nothing here may touch errno or the heap. These
  // two calls do not fail, and the builder has no signal handler to interrupt them.
  close(far.release());
  char nothing = 0;
  if (read(near.get(), &nothing, 1) != 0) _exit(1);
  return Borrower{Fd(pidfd), std::move(near)};
}

}  // namespace

void start_light_keeper(message::NewLightKeeper order) {
  DaemonChannel daemon(std::move(order.channel));
  Loan loan{.order = order.sandbox, .daemon = daemon.fd()};
  Result<Borrower> keeper = lend_memory(loan);
  // One that was killed as it built may have left the heap half changed.
  if (keeper && !loan.returned) _exit(1);
  if (!keeper || !loan.outcome) {
    (void)daemon.send(message::Failed{(keeper ? loan.outcome.error() : keeper.error()).message});
  } else if (daemon.send(message::Built{std::move(keeper->pidfd)})) {
    send(keeper->socket.get(), "!", 1, MSG_NOSIGNAL);
  }
}

}  // namespace brood::helpers
