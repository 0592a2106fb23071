// When a step fails or something runs out, no payload runs half confined, the error names the
// cause, and service resumes.

#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "base/files.h"
#include "tests/support/ordinary_user.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Reads a call's number from the file `fault`, and makes that call fail in each new spare, from its
// first instruction. The number -1 makes the fork itself fail.
constexpr const char* kSaboteur = R"(
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
static int doomed;
void brood_before_fork(void) {
  FILE* file = fopen("fault", "r");
  if (!file || fscanf(file, "%d", &doomed) != 1) abort();
  fclose(file);
  struct rlimit tasks;
  getrlimit(RLIMIT_NPROC, &tasks);
  tasks.rlim_cur = doomed == -1 ? 0 : tasks.rlim_max;
  setrlimit(RLIMIT_NPROC, &tasks);
}
static void sabotage(void) {
  struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), BPF_JUMP(BPF_JMP | BPF_JEQ, doomed, 0, 1),
                               BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | EIO), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
  if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code})) abort();
}
int brood_preload(void) { return pthread_atfork(0, 0, sabotage); }
int brood_main(int argc, char** argv) { return printf("ran") < 0; }
)";

constexpr const char* kNoFault = "9999";

// Each user namespace has limits of its own. The kernel refuses to enter the one that the caller is
// in, so this cannot change the host's.
void limit_namespaces(pid_t daemon, const std::string& kind, int most) {
  Fd theirs = must(open_file(fmt::format("/proc/{}/ns/user", daemon), O_RDONLY));
  std::string setting = fmt::format("/proc/sys/user/max_{}_namespaces", kind);
  pid_t child = fork();
  if (child == 0) {
    bool entered = setns(theirs.get(), CLONE_NEWUSER) == 0;
    _exit(entered && write_file_at(AT_FDCWD, setting, std::to_string(most)) ? 0 : 1);
  }
  int status = -1;
  waitpid(child, &status, 0);
  expect_equal(status, 0);
}

}  // namespace

Test(faults, each_step_of_specialization_stops_the_job_when_it_fails) {
  Site site;
  site.plugin("p.so", kSaboteur);
  site.write("fault", kNoFault);
  site.serve("zygote z native\npreload ./p.so\npool 0 0");
  Words flags = {"--zygote", "z",          "--tenant", "a",        "--scratch",
                 "1M",       "--priority", "19",       "--ioprio", "idle"};
  const std::pair<int, const char*> faults[] = {
      {-1, "fork the zygote: resource temporarily unavailable"},
      {SYS_close_range, "close descriptors"},
      {SYS_recvmsg, "receive"},
      {SYS_capset, "join namespaces: set capabilities"},
      {SYS_setns, "join namespaces: setns"},
      {SYS_setsid, "reset process state: start a session"},
      {SYS_rt_sigprocmask, "reset process state: unblock signals"},
      {SYS_getrandom, "reset process state: get random bytes"},
      {SYS_unshare, "run fork hooks"},
      {SYS_openat2, "close the log"},
      {SYS_openat, "draft Landlock rules"},
      {SYS_landlock_create_ruleset, "draft Landlock rules"},
      {SYS_landlock_add_rule, "draft Landlock rules"},
      {SYS_prctl, "drop bounding set"},
      {SYS_seccomp, "enter seccomp"},
      {SYS_write, "join cgroups"},
      {SYS_mount, "resize scratch"},
      {SYS_move_mount, "mount storage"},
      {SYS_setpriority, "set scheduling: priority"},
      {SYS_ioprio_set, "set scheduling: ioprio"},
      {SYS_prlimit64, "set limits"},
      {SYS_setgroups, "switch user: set groups"},
      {SYS_setresgid, "switch user: become gid"},
      {SYS_setresuid, "switch user: become uid"},
      {SYS_landlock_restrict_self, "enter Landlock"},
      {SYS_chdir, "enter working directory"},
      {SYS_sendmsg, "the spare"},
  };
  for (auto [call, cause] : faults) {
    must(replace_file(site.path("fault"), std::to_string(call), 0644));
    site.run({"p.so"}, flags).refused(cause);
    must(replace_file(site.path("fault"), kNoFault, 0644));
    site.run({"p.so"}, flags).prints("ran");
  }
}

Test(faults, service_resumes_after_the_daemon_runs_out_of_descriptors) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  client.run({"true"}, R"("tenant":"a")");
  rlimit usual{};
  expect_equal(prlimit(site.daemon(), RLIMIT_NOFILE, nullptr, &usual), 0);

  // One more descriptor each time, so that every place which needs one goes without in turn.
  int refusals = 0;
  for (rlim_t most = 8;; ++most) {
    rlimit scarce{most, usual.rlim_max};
    expect_equal(prlimit(site.daemon(), RLIMIT_NOFILE, &scarce, nullptr), 0);
    Message reply =
        client.run({"grep", "-c", "^CapPrm:.0*$", "/proc/self/status"}, R"("tenant":"a")");
    if (reply.text("verdict") == "ok") {
      expect_equal(reply.text("stdout"), "1\n");
      break;
    }
    expect_contains(reply.text("message"), "too many open files");
    expect_true(++refusals < 200, "a job runs once there are enough");
  }
  expect_true(refusals > 10, "descriptors did run out");
  expect_equal(prlimit(site.daemon(), RLIMIT_NOFILE, &usual, nullptr), 0);
  site.sh("echo resumed").prints("resumed\n");
}

Test(faults, a_full_disk_refuses_a_new_tenant_and_loses_nothing) {
  Site site;
  // The small disk exists only in the namespace of this one command.
  std::string script = fmt::format(R"(
    cd {}; mkdir disk; mount -t tmpfs -o size=1M,mode=755 none disk
    job() {{ tenant=$1; shift; {} run --state disk/state --tenant $tenant -- sh -c "$*"; }}
    job old 'echo kept >/storage/f'
    head -c 2M /dev/zero >disk/filler 2>/dev/null
    job new echo ran 2>&1 | grep -c 'no space left'
    rm disk/filler
    job new echo ran; job old cat /storage/f)",
                                   site.path(), built("bin/brood"));
  Finished done = Command({"unshare", "-m", "sh", "-c", script}).finish();
  expect_equal(done.out + done.err, "1\nran\nkept\n");
}

Test(faults, service_resumes_after_each_kind_of_namespace_runs_out) {
  Site site;
  act_as_ordinary_user(site, Subordinates::kGranted);
  site.serve("zygote exec exec\npool 0 0");
  for (std::string kind : {"pid", "ipc", "uts", "net", "mnt"}) {
    // A light keeper, and a forked one.
    for (const Words& flags : {Words{}, Words{"--bind", "/usr:/mnt"}}) {
      limit_namespaces(site.daemon(), kind, 0);
      site.sh("echo ran", flags).refused(fmt::format("user.max_{}_namespaces", kind));
      limit_namespaces(site.daemon(), kind, 1000);
      site.sh("echo resumed", flags).prints("resumed\n");
    }
  }
}

}  // namespace brood::test
