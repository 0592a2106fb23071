// Each option has its effect inside the job.

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {

Test(options, pids_counts_the_jobs_own_tasks) {
  Site site;
  site.python(R"(
import os, time
made = 0
try:
    while made < 40:
        os.fork() or time.sleep(300)
        made += 1
except BlockingIOError:
    print(made))",
              {"--pids", "8"})
      .prints("7\n");
}

Test(options, memory_and_tasks_are_limited_by_default) {
  Site site;
  site.python("b'x' * (600 << 20)").ends("memory", 137);
  site.python(R"(
import threading
threading.stack_size(1 << 16)
try:
    for made in range(400):
        threading.Thread(target=threading.Event().wait, daemon=True).start()
except RuntimeError:
    print(made))")
      .prints("255\n");
}

Test(options, scratch_bounds_all_temporary_places_together) {
  Site site;
  site.serve();
  Job job = site.sh(
      "for d in /tmp /dev/shm; do head -c 1M /dev/zero >$d/f; done; echo full; echo x >/storage/f",
      {"--scratch", "2M"});
  expect_equal(job.out, "full\n");
  expect_true(job.code != 0, "the next byte does not fit");
  site.sh("head -c 3M /dev/zero >/tmp/f").prints("");
}

Test(options, storage_is_kept_for_each_tenant_and_shown_as_asked) {
  Site site;
  site.sh("echo kept >/storage/f", {"--tenant", "a"}).prints("");  // without a daemon
  site.serve();
  site.sh("ls /storage", {"--tenant", "b"}).prints("");
  site.sh("cat /storage/f; rm /storage/f 2>&1 | grep -c Read-only",
          {"--tenant", "a", "--storage", "read"})
      .prints("kept\n1\n");
  site.sh("ls /storage; ! touch /storage/g", {"--tenant", "a", "--storage", "none"}).prints("");
  site.sh("! touch /storage/g", {"--storage", "read"}).prints("");
  site.sh("mkdir /storage/d && mv /storage/f /storage/d && cat /storage/d/f", {"--tenant", "a"})
      .prints("kept\n");
}

Test(options, binds_nest_in_any_order_and_show_through_scratch) {
  Site site;
  site.write("outer/inner/.keep", "");
  site.write("inner/f", "inner\n");
  std::string file = site.write("file", "file\n");
  site.serve("zygote exec exec\nbind ./inner:/tmp/a/inner ./outer:/tmp/a");
  site.sh("cat /tmp/a/inner/f; touch /tmp/own").prints("inner\n");
  site.sh("cat /tmp/a/inner/f /etc/f", {"--bind", file + ":/etc/f"}).prints("inner\nfile\n");
}

Test(options, env_workdir_umask_and_rlimits_are_set) {
  Site site;
  site.serve("zygote exec exec\nenv A=zygote B=zygote\nrlimit nofile 100 200");
  site.sh("echo $A $B $PWD $(umask) $(ulimit -Sn) $(ulimit -Hn) $(ulimit -f) $(ulimit -c)",
          {"--env", "B=x=y", "--workdir", "/usr", "--umask", "077", "--rlimit", "fsize=1M"})
      .prints("zygote x=y /usr 0077 100 200 2048 0\n");
  site.run({"env"}, {"--env", "HOME=/storage", "--env", "PATH=/usr/bin"})
      .prints("PATH=/usr/bin\nHOME=/storage\nLANG=C.UTF-8\nA=zygote\nB=zygote\n");
}

Test(options, a_job_has_its_callers_limit_on_open_files_and_not_the_daemons) {
  Site site;
  expect_equal(shell("ulimit -Sn 300; " + built("bin/brood") + " run -- sh -c 'ulimit -Sn'"),
               "300\n");
}

Test(options, nice_name_survives_the_exec_of_a_program_or_a_script) {
  Site site;
  Words flags = {"--nice-name", "worker-1"};
  site.sh("cat /proc/$$/comm; echo $0", flags).prints("worker-1\nsh\n");
  std::string script = site.write("script", "#!/bin/sh -e\ncat /proc/$$/comm; echo $0 $1");
  shell("chmod 755 " + script);
  site.run({"/s", "a"}, flags + Words{"--bind", script + ":/s"}).prints("worker-1\n/s a\n");
  site.run({"missing"}, flags).ends("exit", 127);
}

Test(options, writepid_gets_the_pid_that_the_host_sees_before_the_payload_runs) {
  Site site;
  site.serve();
  std::string file = site.write("tasks", "an older, longer text");
  Message started = site.connect().start({"sleep", "300"},
                                         fmt::format(R"("options":{{"writepid":["{}"]}})", file));
  expect_equal(must(read_file(file)), started.text("pid") + "\n");
}

Test(options, writepid_joins_a_cgroup_but_never_at_the_cost_of_a_stated_limit) {
  Site site;
  site.serve();
  // The cgroup of another job: it is beneath the daemon's, and goes away with it.
  Client holder = site.connect();
  std::string line = shell(fmt::format("grep -E '^(0::.*job|.*:pids:)' /proc/{}/cgroup",
                                       holder.start({"sleep", "300"}).number("pid")));
  line.pop_back();
  std::string procs =
      fmt::format("/sys/fs/cgroup/{}{}/cgroup.procs", split(line, ':')[1], split(line, ':')[2]);
  site.run({"grep", "-cx", line, "/proc/self/cgroup"}, {"--writepid", procs}).prints("1\n");
  site.sh("find /sys/fs/cgroup -type f", {"--writepid", procs}).prints("");
  site.run({"echo"}, {"--writepid", procs, "--pids", "4"})
      .refused("the cgroup that enforces 'pids'");
}

Test(options, scheduling_options_are_set) {
  Site site;
  site.sh("nice; ionice; cat /proc/self/oom_score_adj",
          {"--priority", "19", "--ioprio", "be:6", "--oom-score-adjust", "900"})
      .prints("19\nbest-effort: prio 6\n900\n");
}

Test(options, a_job_cannot_leave_its_cpuset) {
  Site site;
  site.python("import os; os.sched_setaffinity(0, range(64)); print(os.sched_getaffinity(0))",
              {"--cpuset", "0"})
      .prints("{0}\n");
}

// A loaded machine can only lower the share.
Test(options, cpus_caps_the_share_of_processor_time) {
  Site site;
  Message report = site.sh("while :; do :; done", {"--cpus", "0.1", "--timeout", "1s"}).report;
  expect_true(report.number("cpu_us") * 4 < report.number("wall_us"), report.text());
}

Test(options, user_and_group_are_the_hosts_and_have_names_inside) {
  Site site;
  site.run({"id"}, {"--user", "daemon", "--group", "audio,video"})
      .prints("uid=1(daemon) gid=29(audio) groups=29(audio),44(video)\n");
}

Test(options, even_uid_0_has_no_capability_and_cannot_write_to_the_kernel) {
  Site site;
  site.sh("id -u; grep CapPrm /proc/self/status; grep -c ' /proc/sys proc ro,' /proc/mounts;"
          "test ! -w /proc/sys/kernel/core_pattern",
          {"--user", "root"})
      .prints("0\nCapPrm:\t0000000000000000\n1\n");
}

Test(options, uid_0_cannot_change_the_mode_of_what_proc_shares_with_the_host) {
  Site site;
  // Each keeps the mode that it has.
  site.python(R"(
import os
shared = [e for e in os.scandir('/proc') if not e.is_symlink() and not e.name.isdigit()]
def is_read_only(entry):
    try: os.chmod(entry, entry.stat().st_mode)
    except OSError as error: return error.strerror == 'Read-only file system'
print(len(shared) > 10, [entry.name for entry in shared if not is_read_only(entry)])
open('/proc/self/comm', 'w').write('mine'))",
              {"--user", "root"})
      .prints("True []\n");
}

Test(options, capabilities_come_from_the_operator_and_never_from_a_client) {
  Site site;
  std::string script = "grep Cap /proc/self/status | cut -f2 | uniq -c | tr -s ' '";
  site.sh(script, {"--capabilities", "NET_BIND_SERVICE"}).prints(" 5 0000000000000400\n");
  site.serve("zygote web exec\ncapabilities NET_BIND_SERVICE");
  site.sh(script, {"--zygote", "web"}).prints(" 5 0000000000000400\n");
  site.sh(script, {"--capabilities", "NET_BIND_SERVICE"}).refused("capabilities");
}

}  // namespace brood::test
