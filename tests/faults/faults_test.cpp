// When a step fails, the payload does not run, the error names the step and the cause, and service
// resumes.

#include <poll.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Reads a call's number from the file `fault`, and makes that call fail in each new spare, from its
// first instruction. The number -1 makes the fork itself fail.
constexpr const char* kFailingPlugin = R"(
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

}  // namespace

Test(faults, each_step_of_specialization_stops_the_job_when_it_fails) {
  Site site;
  site.plugin("p.so", kFailingPlugin);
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
      {SYS_unshare, "run fork hooks: look for threads"},
      {SYS_openat2, "close the log"},
      {SYS_openat, "draft Landlock rules"},
      {SYS_landlock_create_ruleset, "draft Landlock rules"},
      {SYS_landlock_add_rule, "draft Landlock rules"},
      {SYS_prctl, "drop bounding set"},
      {SYS_seccomp, "enter seccomp"},
      {SYS_write, "join cgroups"},
      {SYS_mount, "resize scratch"},
      {SYS_move_mount, "show cgroups: mount on"},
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
    Job job = site.run({"p.so"}, flags);
    job.refused(cause);
    if (call != -1 && call != SYS_sendmsg) job.refused("input/output error");
    must(replace_file(site.path("fault"), kNoFault, 0644));
    site.run({"p.so"}, flags).prints("ran");
  }
  // With a bind in place of the cgroups, storage is the first to be mounted.
  must(replace_file(site.path("fault"), std::to_string(SYS_move_mount), 0644));
  site.run({"p.so"}, flags + Words{"--bind", "/usr:/sys/fs/cgroup"}).refused("mount storage");
}

Test(faults, a_reserved_spare_that_cannot_move_in_serves_nobody) {
  Site site;
  site.plugin("p.so", kFailingPlugin);
  site.write("fault", std::to_string(SYS_mount));
  site.serve("zygote z native\npreload ./p.so\npool 2 2");
  for (int i = 0; i < 6; ++i) {
    wait_for([&] { return site.zygote_figure("z", "spares") == 2; }, "a full pool");
    site.run({"p.so"}, {"--zygote", "z", "--tenant", "a", "--scratch", "1M"})
        .refused("resize scratch");
  }
  expect_contains(site.log(), "a parked spare was lost: resize scratch");
}

Test(faults, a_request_waits_for_a_zygote_whose_death_is_slow_to_be_told) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  auto zygote = static_cast<pid_t>(site.zygote_figure("exec", "pid"));
  // Its parent hears of its exit only once its tracer has.
  expect_equal(ptrace(PTRACE_SEIZE, zygote, 0, 0), 0);
  kill(zygote, SIGKILL);
  wait_for([&] { return !is_running(zygote); }, "its death");
  Client client = site.connect();
  client.send(run_request({"true"}));
  pollfd reply{client.fd(), POLLIN, 0};
  expect_equal(poll(&reply, 1, 500), 0);
  expect_equal(waitpid(zygote, nullptr, __WALL), zygote);
  expect_equal(client.outcome().text("verdict"), "ok");
}

}  // namespace brood::test
