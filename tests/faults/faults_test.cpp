// When a step fails or something runs out, no payload runs half confined, the error names the
// cause, and service resumes. When a job misbehaves, its neighbour is unharmed.

#include <sys/resource.h>
#include <sys/syscall.h>

#include "base/files.h"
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

// Holds a file, some memory and a task while `mischief` runs, and must find them as they were.
void beside_a_neighbour(Site& site, const std::function<void()>& mischief) {
  Command neighbour = site.start(
      {"sh", "-c", "echo mine >/storage/f; echo up; read line; cat /storage/f /storage/f | uniq"},
      {"--tenant", "neighbour"});
  neighbour.read_line();
  mischief();
  Finished done = neighbour.finish("\n");
  expect_equal(fmt::format("{} {}", done.code, done.out), "0 mine\n");
  site.sh("echo next", {"--tenant", "neighbour"}).prints("next\n");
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
      {SYS_openat, "close the log"},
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

Test(mischief, a_fork_loop_and_a_memory_hog_are_contained) {
  Site site;
  site.serve();
  beside_a_neighbour(site, [&] {
    Words limits = {"--pids", "32", "--memory", "256M", "--timeout", "500ms", "--cpus", "0.5"};
    // At most 256 processes, even without the limit.
    site.python(
            "import os, time\nfor _ in range(8):\n try: os.fork()\n except OSError: "
            "pass\ntime.sleep(300)",
            limits)
        .ends("timeout", 124);
    site.python("kept = [b'x' * (1 << 20) for _ in range(300)]", {"--memory", "32M"})
        .ends("memory", 137);
  });
}

Test(mischief, a_disk_filler_and_an_output_flood_are_contained) {
  Site site;
  site.serve("tenant filler\nquota 4M");
  beside_a_neighbour(site, [&] {
    Words flags = {"--tenant", "filler", "--scratch", "4M", "--output", "1M"};
    site.sh("for f in /storage/f /tmp/f; do ! head -c 16M /dev/zero >$f || exit; done", flags)
        .ends("ok", 0);
    site.sh("yes & yes >&2", flags).ends("output", 137);
  });
}

Test(mischief, symlinks_planted_in_storage_lead_nowhere) {
  Site site;
  site.serve();
  std::string victim = site.write("victim/file", "untouched");
  beside_a_neighbour(site, [&] {
    std::string plant = fmt::format(
        "cd /storage; ln -s {} file; ln -s {} folder; ln -s ../../neighbour up; chmod 0 .", victim,
        site.path("victim"));
    site.sh(plant, {"--tenant", "a"}).prints("");
    site.sh("chmod 700 /storage; cat /storage/file; ls /storage/up/; echo done", {"--tenant", "a"})
        .prints("done\n");
    site.run({"true"}, {"--tenant", "a", "--workdir", "/storage/folder"}).refused("workdir");
    expect_equal(site.brood({"tenants"}).code, 0);
    expect_equal(site.brood({"remove-tenant", "a"}).code, 0);
  });
  expect_equal(must(read_file(victim)), "untouched");
}

}  // namespace brood::test
