// The `default` profile: what ordinary programs need, and nothing that reaches beyond the job.
// A call that is not named here gets ENOSYS, as from an older kernel.
#include <linux/capability.h>
#include <linux/netlink.h>
#include <sys/ioctl.h>
#include <sys/personality.h>
#include <sys/socket.h>

#include "policy/seccomp/table.h"

namespace brood::seccomp {
namespace {

// clang-format off

// Calls that make sense only with a capability, and only if the operator granted it.
void add_granted(Profile& profile, uint64_t capabilities) {
  auto with = [&](int capability, const char* calls, std::vector<Condition> conditions = {}) {
    if (capabilities >> capability & 1) add_rows(profile, {{kAllow, calls, std::move(conditions)}});
  };
  with(CAP_SYS_ADMIN, "clone unshare setns sethostname setdomainname mount umount2 pivot_root "
                      "mount_setattr open_tree open_tree_attr move_mount fsopen fsconfig fsmount "
                      "fspick quotactl quotactl_fd fanotify_init fanotify_mark");
  with(CAP_SYS_CHROOT, "chroot");
  with(CAP_SYS_PTRACE, "ptrace process_vm_readv process_vm_writev process_madvise pidfd_getfd kcmp");
  with(CAP_SYS_TIME, "settimeofday clock_settime adjtimex clock_adjtime");
  with(CAP_SYS_NICE, "migrate_pages move_pages");
  with(CAP_SYS_MODULE, "init_module finit_module delete_module");
  with(CAP_SYS_RAWIO, "iopl ioperm");
  with(CAP_SYS_PACCT, "acct");
  with(CAP_SYS_BOOT, "reboot");
  with(CAP_SYS_TTY_CONFIG, "vhangup");
  with(CAP_SYSLOG, "syslog");
  with(CAP_BPF, "bpf");
  with(CAP_PERFMON, "perf_event_open");
  with(CAP_NET_RAW, "socket", {argument_is(0, AF_PACKET)});
  with(CAP_NET_ADMIN, "socket", {argument_is(0, AF_NETLINK)});
  with(CAP_AUDIT_WRITE, "socket", {argument_is(0, AF_NETLINK), argument_is(2, NETLINK_AUDIT)});
}

void add_checked_by_argument(Profile& profile) {
  add_rows(profile, {
      // Threads and processes, but no namespaces.
      {kAllow, "clone", {argument_bits(0, kNewNamespaces, 0)}},
      {refuse(EPERM), "clone"},

      // Every other family is kernel code that few have read. Route sockets list the interfaces.
      {kAllow, "socket socketpair", {argument_is(0, AF_UNIX)}},
      {kAllow, "socket", {argument_is(0, AF_INET)}},
      {kAllow, "socket", {argument_is(0, AF_INET6)}},
      {kAllow, "socket", {argument_is(0, AF_NETLINK), argument_is(2, NETLINK_ROUTE)}},
      {refuse(EAFNOSUPPORT), "socket socketpair"},

      // The first two type into the caller's terminal; the third loads line disciplines.
      {refuse(EPERM), "ioctl", {argument_is(1, TIOCSTI)}},
      {refuse(EPERM), "ioctl", {argument_is(1, TIOCLINUX)}},
      {refuse(EPERM), "ioctl", {argument_is(1, TIOCSETD)}},
      {kAllow, "ioctl"},

      // Asking, and changing what uname says. Other personalities weaken the address space.
      {kAllow, "personality", {argument_is(0, 0xffffffff)}},
      {kAllow, "personality", {argument_bits(0, ~uint32_t{PER_LINUX32 | +UNAME26}, 0)}},
      {refuse(EPERM), "personality"},
  });
}

void add_allowed(Profile& profile) {
  add_rows(profile, {
      // Descriptors, and the data behind them.
      {kAllow, "open openat openat2 creat close close_range dup dup2 dup3 fcntl flock pipe pipe2 "
               "read readv pread64 preadv preadv2 write writev pwrite64 pwritev pwritev2 lseek "
               "sendfile splice tee vmsplice copy_file_range truncate ftruncate fallocate "
               "fadvise64 readahead fsync fdatasync sync_file_range syncfs sync"},
      // Names and attributes of files. A device node needs a capability; a FIFO does not.
      {kAllow, "stat lstat fstat newfstatat statx statfs fstatfs access faccessat faccessat2 "
               "getdents getdents64 getcwd chdir fchdir mkdir mkdirat rmdir mknod mknodat "
               "link linkat symlink symlinkat readlink readlinkat unlink unlinkat "
               "rename renameat renameat2 umask chmod fchmod fchmodat fchmodat2 "
               "chown lchown fchown fchownat utime utimes futimesat utimensat"},
      {kAllow, "getxattr lgetxattr fgetxattr getxattrat listxattr llistxattr flistxattr "
               "listxattrat setxattr lsetxattr fsetxattr setxattrat "
               "removexattr lremovexattr fremovexattr removexattrat"},
      // Waiting for events.
      {kAllow, "poll ppoll select pselect6 epoll_create epoll_create1 epoll_ctl epoll_wait "
               "epoll_pwait epoll_pwait2 eventfd eventfd2 "
               "inotify_init inotify_init1 inotify_add_watch inotify_rm_watch"},
      // The process's own memory. BLAS libraries and Java place theirs on NUMA nodes.
      {kAllow, "brk mmap munmap mremap mprotect madvise msync mincore mseal memfd_create "
               "mlock mlock2 munlock mlockall munlockall pkey_alloc pkey_free pkey_mprotect "
               "map_shadow_stack mbind get_mempolicy set_mempolicy set_mempolicy_home_node"},
      // Processes, which see only those of their own pid namespace.
      {kAllow, "fork vfork execve execveat exit exit_group wait4 waitid pidfd_open "
               "getpid getppid gettid getpgrp getpgid setpgid getsid setsid prctl arch_prctl"},
      // Threads.
      {kAllow, "futex futex_waitv futex_wait futex_wake futex_requeue set_tid_address "
               "set_robust_list get_robust_list rseq membarrier"},
      // Signals.
      {kAllow, "rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend "
               "rt_sigtimedwait sigaltstack signalfd signalfd4 pause restart_syscall "
               "kill tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo pidfd_send_signal"},
      // Scheduling and limits, which take a capability to raise.
      {kAllow, "sched_yield sched_getaffinity sched_setaffinity sched_getparam sched_setparam "
               "sched_getscheduler sched_setscheduler sched_getattr sched_setattr "
               "sched_get_priority_min sched_get_priority_max sched_rr_get_interval getcpu "
               "getpriority setpriority ioprio_get ioprio_set getrlimit setrlimit prlimit64"},
      // Identity. A spare changes its own under this filter; without capabilities nobody can.
      {kAllow, "getuid geteuid getresuid getgid getegid getresgid getgroups capget "
               "setuid setreuid setresuid setfsuid setgid setregid setresgid setfsgid setgroups "
               "capset"},
      // Giving up more.
      {kAllow, "seccomp landlock_create_ruleset landlock_add_rule landlock_restrict_self"},
      // Clocks and timers.
      {kAllow, "time gettimeofday clock_gettime clock_getres nanosleep clock_nanosleep alarm "
               "getitimer setitimer timer_create timer_settime timer_gettime timer_getoverrun "
               "timer_delete timerfd_create timerfd_settime timerfd_gettime"},
      // Sockets that exist already.
      {kAllow, "bind listen accept accept4 connect shutdown getsockname getpeername getsockopt "
               "setsockopt sendto sendmsg sendmmsg recvfrom recvmsg recvmmsg"},
      // System V and POSIX IPC, inside the job's ipc namespace.
      {kAllow, "shmget shmat shmdt shmctl semget semop semtimedop semctl msgget msgsnd msgrcv "
               "msgctl mq_open mq_unlink mq_timedsend mq_timedreceive mq_notify mq_getsetattr"},
      // Facts about the machine and the process.
      {kAllow, "uname sysinfo times getrusage getrandom"},
      // The kernel itself makes a process call these while the host traces it.
      {kAllow, "uprobe uretprobe"},
  });
}

void add_refused(Profile& profile) {
  add_rows(profile, {
      // A filter cannot see what these ask for. On ENOSYS, programs fall back to calls that it can.
      {refuse(ENOSYS), "clone3 io_uring_setup io_uring_enter io_uring_register"},
      // Namespaces, mounts, and ways round the job's root.
      {refuse(EPERM), "unshare setns sethostname setdomainname mount umount2 mount_setattr "
                      "open_tree open_tree_attr move_mount fsopen fsconfig fsmount fspick "
                      "pivot_root chroot open_by_handle_at fanotify_init fanotify_mark"},
      // Reaching into other processes.
      {refuse(EPERM), "ptrace process_vm_readv process_vm_writev process_madvise process_mrelease "
                      "pidfd_getfd kcmp migrate_pages move_pages"},
      // Keyrings, which no namespace of the job separates.
      {refuse(EPERM), "add_key request_key keyctl"},
      // The usual tools of an attack on the kernel.
      {refuse(EPERM), "bpf perf_event_open userfaultfd modify_ldt"},
      // Running the host.
      {refuse(EPERM), "init_module finit_module delete_module kexec_load kexec_file_load reboot "
                      "swapon swapoff acct quotactl quotactl_fd syslog iopl ioperm vhangup "
                      "settimeofday clock_settime adjtimex clock_adjtime"},
  });
}

// clang-format on

}  // namespace

Profile default_profile(const Target& target) {
  Profile profile = empty_table(target, refuse(ENOSYS));
  add_granted(profile, target.capabilities);
  add_checked_by_argument(profile);
  add_allowed(profile);
  add_refused(profile);
  return profile;
}

}  // namespace brood::seccomp
