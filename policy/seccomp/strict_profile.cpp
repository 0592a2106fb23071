// The `strict` profile: one process that computes, and reads and writes files. Any call that is not
// named here kills the job, whatever capabilities it has.
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "policy/seccomp/table.h"

namespace brood::seccomp {
namespace {

// clang-format off

void add_computation(Profile& profile) {
  add_rows(profile, {
      // Descriptors, and the data behind them.
      {kAllow, "open openat openat2 creat close close_range dup dup2 dup3 fcntl flock pipe pipe2 "
               "read readv pread64 preadv preadv2 write writev pwrite64 pwritev pwritev2 lseek "
               "sendfile splice tee copy_file_range truncate ftruncate fallocate fadvise64 "
               "readahead fsync fdatasync sync_file_range"},
      // Names and attributes of files.
      {kAllow, "stat lstat fstat newfstatat statx statfs fstatfs access faccessat faccessat2 "
               "getdents getdents64 getcwd chdir fchdir mkdir mkdirat rmdir "
               "link linkat symlink symlinkat readlink readlinkat unlink unlinkat "
               "rename renameat renameat2 umask chmod fchmod fchmodat fchmodat2 "
               "chown lchown fchown fchownat utime utimes futimesat utimensat"},
      // Waiting for descriptors.
      {kAllow, "poll ppoll select pselect6 epoll_create epoll_create1 epoll_ctl epoll_wait "
               "epoll_pwait epoll_pwait2 eventfd eventfd2"},
      // The process's own memory.
      {kAllow, "brk mmap munmap mremap mprotect madvise msync mincore mseal map_shadow_stack"},
      // Starting and ending. The program that execve starts stays under this filter.
      {kAllow, "execve execveat arch_prctl exit exit_group"},
      // Threads, but no new process.
      {kAllow, "clone", {argument_bits(0, CLONE_THREAD | kNewNamespaces, CLONE_THREAD)}},
      {kAllow, "futex futex_waitv futex_wait futex_wake futex_requeue set_tid_address "
               "set_robust_list rseq membarrier sched_yield"},
      // Signals, so that abort() and a failed assertion are reported as what they are.
      {kAllow, "rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend "
               "rt_sigtimedwait sigaltstack pause restart_syscall kill tkill tgkill"},
      // Clocks and timers.
      {kAllow, "time gettimeofday clock_gettime clock_getres nanosleep clock_nanosleep alarm "
               "getitimer setitimer timer_create timer_settime timer_gettime timer_getoverrun "
               "timer_delete timerfd_create timerfd_settime timerfd_gettime"},
      // Facts about the machine and the process.
      {kAllow, "getpid getppid gettid getpgrp getpgid getsid getuid geteuid getresuid getgid "
               "getegid getresgid getgroups capget uname sysinfo times getrusage getrandom getcpu "
               "getpriority sched_getaffinity sched_getparam sched_getscheduler "
               "sched_get_priority_min sched_get_priority_max"},
      // Deep recursion raises its own stack limit, which cannot pass the hard one.
      {kAllow, "getrlimit setrlimit prlimit64"},
      // The kernel itself makes a process call these while the host traces it.
      {kAllow, "uprobe uretprobe"},
  });
}

// What libraries try on their own account. An honest program must not be blamed for it.
void add_probes(Profile& profile) {
  add_rows(profile, {
      // isatty(), the terminal's size, and flags of a descriptor.
      {kAllow, "ioctl", {argument_is(1, TCGETS)}},
      {kAllow, "ioctl", {argument_is(1, TIOCGWINSZ)}},
      {kAllow, "ioctl", {argument_is(1, FIONREAD)}},
      {kAllow, "ioctl", {argument_is(1, FIONBIO)}},
      {kAllow, "ioctl", {argument_is(1, FIOCLEX)}},
      {kAllow, "ioctl", {argument_is(1, FIONCLEX)}},
      {refuse(ENOTTY), "ioctl"},

      // Naming a thread.
      {kAllow, "prctl", {argument_is(0, PR_SET_NAME)}},
      {kAllow, "prctl", {argument_is(0, PR_GET_NAME)}},
      {refuse(EINVAL), "prctl"},

      // Exactly the socket with which glibc looks for nscd before it reads /etc/passwd.
      {refuse(EACCES), "socket", {argument_is(0, AF_UNIX),
                                  argument_is(1, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK)}},
      // Shells and Node.js ask whether their input is a socket.
      {kAllow, "getsockname getpeername getsockopt"},
      // Shells look for children, of which there are none.
      {refuse(ECHILD), "wait4 waitid"},
      // ls, cp and Python's shutil look for access lists.
      {refuse(EOPNOTSUPP), "getxattr lgetxattr fgetxattr listxattr llistxattr flistxattr "
                           "setxattr lsetxattr fsetxattr removexattr lremovexattr fremovexattr"},
      // Runtimes try these and do without. After clone3 comes clone, whose flags a filter can see.
      {refuse(ENOSYS), "clone3 io_uring_setup mbind get_mempolicy set_mempolicy pkey_alloc "
                       "sched_setaffinity"},
  });
}

// clang-format on

}  // namespace

Profile strict_profile(const Target& target) {
  Profile profile = empty_table(target, SECCOMP_RET_KILL_PROCESS);
  add_computation(profile);
  add_probes(profile);
  return profile;
}

}  // namespace brood::seccomp
