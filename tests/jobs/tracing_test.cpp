// The profile `debug`: a job may trace its own processes, and gains nothing else by it.

#include "tests/support/site.h"

namespace brood::test {
namespace {

const Words kDebug = {"--seccomp", "debug"};

// Builds a C program in the job, and runs it as the payload.
Job run_c(const Site& site, const std::string& code, const Words& flags = {}) {
  return site.run({"sh", "-c", "cc -pthread -xc - -o a && exec ./a"}, kDebug + flags, R"(
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>
static void tell(long result) { printf("%s ", result < 0 ? strerrorname_np(errno) : "ok"); }
)" + code);
}

}  // namespace

Test(tracing, address_sanitizer_passes_a_correct_program_and_finds_a_leak) {
  Site site;
  site.run(
          {"sh", "-c",
           "cc -fsanitize=address -xc - -o a && ./a && ./a leak 2>&1 | grep -c '7 byte.s. leaked'"},
          kDebug,
          "#include <stdlib.h>\nint main(int n, char** v) { while (--n) *v = malloc(7), *v = 0; }")
      .prints("1\n");
}

Test(tracing, strace_follows_a_child_and_only_under_debug) {
  Site site;
  std::string script =
      "strace -f -e trace=mkdir,mkdirat sh -c 'mkdir d; :' 2>&1 | grep -c '\"d\", 0777'";
  site.sh(script, kDebug).prints("1\n");
  site.sh(script).ends("exit", 1);
}

Test(tracing, the_keeper_is_out_of_reach_even_of_a_job_with_its_uid) {
  Site site;
  site.serve();
  std::string code = R"(int main(void) {
    char byte;
    struct iovec here = {&byte, 1};
    tell(ptrace(PTRACE_ATTACH, 1, 0, 0));
    tell(ptrace(PTRACE_SEIZE, 1, 0, 0));
    tell(process_vm_readv(1, &here, 1, &here, 1, 0));
    tell(process_vm_writev(1, &here, 1, &here, 1, 0));
    return open("/proc/1/mem", O_RDONLY) >= 0;
  })";
  run_c(site, code).prints("EPERM EPERM EPERM EPERM ");
  if (geteuid() == 0) run_c(site, code, {"--user", "root"}).prints("EPERM EPERM EPERM EPERM ");
}

// The filter's code holds the gate's key.
Test(tracing, a_tracer_can_neither_read_the_filter_nor_lift_it) {
  Site site;
  run_c(site, R"(int main(void) {
    static char filter[1 << 16];
    pid_t child = fork();
    if (child == 0) {
      ptrace(PTRACE_TRACEME, 0, 0, 0);
      raise(SIGSTOP);
      _exit(unshare(CLONE_NEWUSER) < 0 && errno == EPERM ? 7 : 0);
    }
    int status;
    wait(&status);
    printf("%d ", ptrace(PTRACE_SECCOMP_GET_FILTER, child, 0, filter) < 0);
    printf("%d ", ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_SUSPEND_SECCOMP) < 0);
    tell(ptrace(PTRACE_CONT, child, 0, 0));
    wait(&status);
    printf("%d", WEXITSTATUS(status));
  })")
      .prints("1 1 ok 7");
}

Test(tracing, a_job_that_asks_its_zygote_to_trace_it_gets_its_true_verdict) {
  Site site;
  site.serve();
  run_c(site, R"(int main(void) {
    ptrace(PTRACE_TRACEME, 0, 0, 0);
    execl("/bin/sh", "sh", "-c", "exit 3", NULL);
  })")
      .ends("exit", 3);
  run_c(site, "int main(void) { ptrace(PTRACE_TRACEME, 0, 0, 0); raise(SIGUSR1); }")
      .ends("signal", 128 + SIGUSR1);
  run_c(site, R"(static void* ask(void* unused) { return (void*)ptrace(PTRACE_TRACEME, 0, 0, 0); }
    int main(void) { pthread_t t; pthread_create(&t, 0, ask, 0); pthread_join(t, 0); return 4; })")
      .ends("exit", 4);
  site.sh("echo next").prints("next\n");
}

Test(tracing, an_orphan_that_asks_the_keeper_to_trace_it_ends_with_the_job) {
  Site site;
  site.serve();
  run_c(site, R"(int main(void) {
    int ends[2];
    char byte;
    pipe(ends);
    if (fork() == 0) {
      if (fork() != 0) _exit(0);
      while (getppid() != 1) usleep(1000);
      ptrace(PTRACE_TRACEME, 0, 0, 0);
      write(ends[1], "", 1);
      raise(SIGUSR1);
    }
    return read(ends[0], &byte, 1) + 4;
  })")
      .ends("exit", 5);
}

Test(tracing, a_tracer_that_holds_back_the_payloads_exit_does_not_outlast_the_timeout) {
  Site site;
  Job job = site.python(R"(
import ctypes, os, time
libc = ctypes.CDLL(None)
libc.prctl(0x59616d61, ctypes.c_long(-1))  # PR_SET_PTRACER_ANY, for Yama
reader, writer = os.pipe()
if os.fork() == 0:
    os.write(writer, b'%d' % libc.ptrace(0x4206, os.getppid(), None, None))  # PTRACE_SEIZE
    time.sleep(600)
print(os.read(reader, 9)))",
                        kDebug + Words{"--timeout", "2s"});
  // On a loaded machine, the payload itself may miss the deadline.
  if (job.report.text("verdict") != "timeout") job.prints("b'0'\n");
}

}  // namespace brood::test
