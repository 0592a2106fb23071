// The `compute` profile: one process with no network, like `strict`, for programs that were not
// written with a judge in mind. What stays inside the process works, and what a library may try on
// its own account fails with an errno. Capabilities open nothing.
#include <sys/socket.h>

#include "policy/seccomp/table.h"

namespace brood::seccomp {
namespace {

constexpr uint32_t kSocketType = ~uint32_t{SOCK_CLOEXEC | SOCK_NONBLOCK};

// clang-format off

void add_inside_the_process(Profile& profile) {
  add_rows(profile, {
      // Event loops wake themselves through a pair. A datagram socket could send to any address.
      {kAllow, "socketpair", {argument_is(0, AF_UNIX), argument_bits(1, kSocketType, SOCK_STREAM)}},
      {kAllow, "socketpair", {argument_is(0, AF_UNIX), argument_bits(1, kSocketType, SOCK_SEQPACKET)}},
      {kAllow, "sendto sendmsg sendmmsg recvfrom recvmsg recvmmsg setsockopt shutdown"},
      // Memory.
      {kAllow, "memfd_create mlock mlock2 munlock mlockall munlockall vmsplice pkey_alloc pkey_free "
               "pkey_mprotect mbind get_mempolicy set_mempolicy set_mempolicy_home_node"},
      // Signals and threads.
      {kAllow, "rt_sigqueueinfo rt_tgsigqueueinfo signalfd signalfd4 pidfd_open pidfd_send_signal "
               "get_robust_list prctl setpgid setsid"},
      // Scheduling, which takes a capability to raise.
      {kAllow, "setpriority sched_setaffinity sched_setparam sched_setscheduler sched_getattr "
               "sched_setattr sched_rr_get_interval ioprio_get ioprio_set"},
      // Files.
      {kAllow, "mknod mknodat inotify_init inotify_init1 inotify_add_watch inotify_rm_watch"},
      // System V and POSIX IPC, inside the job's ipc namespace.
      {kAllow, "shmget shmat shmdt shmctl semget semop semtimedop semctl msgget msgsnd msgrcv "
               "msgctl mq_open mq_unlink mq_timedsend mq_timedreceive mq_notify mq_getsetattr"},
      // Asking for the personality, and giving up more.
      {kAllow, "personality", {argument_is(0, 0xffffffff)}},
      {kAllow, "seccomp landlock_create_ruleset landlock_add_rule landlock_restrict_self"},
  });
}

void add_failing(Profile& profile) {
  add_rows(profile, {
      // Java asks whether the host has IP, and glibc looks for nscd.
      {refuse(EACCES), "socket socketpair bind listen accept accept4 connect"},
      // Python's `platform` runs uname, and does without. A shell would try again after EAGAIN.
      {kAllow, "clone", {argument_bits(0, CLONE_THREAD | kNewNamespaces, CLONE_THREAD)}},
      {refuse(EPERM), "clone", {argument_bits(0, kNewNamespaces, 0)}},
      {refuse(EPERM), "fork vfork"},
      {refuse(EPERM), "setuid setreuid setresuid setfsuid setgid setregid setresgid setfsgid "
                      "setgroups capset personality"},
  });
}

// No library tries these in passing, so the verdict should name them.
void add_killing(Profile& profile) {
  add_rows(profile, {
      {SECCOMP_RET_KILL_PROCESS,
       "clone unshare setns sethostname setdomainname mount umount2 mount_setattr open_tree "
       "open_tree_attr move_mount fsopen fsconfig fsmount fspick pivot_root chroot "
       "open_by_handle_at ptrace process_vm_writev pidfd_getfd init_module finit_module "
       "delete_module kexec_load kexec_file_load reboot swapon swapoff acct iopl ioperm "
       "settimeofday clock_settime"},
  });
}

// clang-format on

}  // namespace

Profile compute_profile(const Target& target) {
  Profile profile = empty_table(target, refuse(ENOSYS));
  add_inside_the_process(profile);
  add_failing(profile);
  add_killing(profile);
  add_rest_from(profile, strict_profile(target));
  return profile;
}

}  // namespace brood::seccomp
