// Every verdict is the true cause, and the figures are the job's own.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

const std::string kHog = "/usr/bin/python3 -c 'b\"x\" * (200 << 20)'";
const std::string kSpin = "while :; do :; done";

std::string profile_killing(const Site& site, const std::string& call) {
  return site.write("profile.json", fmt::format(R"({{"defaultAction":"SCMP_ACT_ALLOW","syscalls":[
      {{"names":[{}],"action":"SCMP_ACT_KILL_PROCESS"}}]}})",
                                                call));
}

}  // namespace

Test(verdict, exit_codes_and_signals_come_through) {
  Site site;
  site.serve();
  site.sh("true").ends("ok", 0);
  site.sh("exit 3").ends("exit", 3);
  Job job = site.sh("kill -ABRT $$; echo survived");
  job.ends("signal", 134);
  expect_equal(job.report.number("signal"), SIGABRT);
  site.run({"no-such-program"}).ends("exit", 127);
  site.run({"/etc/passwd"}).ends("exit", 126);
  site.run({"/tmp"}).ends("exit", 126);
}

Test(verdict, timeout_ends_a_job_that_ignores_signals_or_has_stopped) {
  Site site;
  site.serve();
  for (const char* script : {"trap '' TERM; sleep 300 & wait", "kill -STOP $$"}) {
    Job job = site.sh(script, {"--timeout", "100ms"});
    job.ends("timeout", 124);
    expect_true(job.report.number("wall_us") >= 100'000, "it had its time");
  }
}

Test(verdict, memory_holds_whichever_process_was_killed) {
  Site site;
  site.serve();
  Words limit = {"--memory", "48M"};
  site.sh("exec " + kHog, limit).ends("memory", 137);
  site.sh(kHog + "; exit 0", limit).ends("memory", 137);
  site.sh(kHog + "; sleep 300", limit).ends("memory", 137);
  site.sh("head -c 100M /dev/zero >/tmp/f", limit).ends("memory", 137);
}

Test(verdict, memory_holds_for_a_job_that_was_still_loading) {
  Site site;
  site.serve();
  site.python("pass", {"--memory", "1M"}).ends("memory", 137);
  site.python("pass", {"--memory", "64K"}).ends("memory", 137);
}

Test(verdict, memory_is_not_said_of_a_job_that_only_came_near_its_limit) {
  Site site;
  site.serve();
  // The page cache fills the cgroup, and is reclaimed.
  Words flags = {"--memory", "32M", "--tenant", "a"};
  site.sh("for i in 1 2 3 4 5 6; do head -c 8M /dev/zero >/storage/$i; sync /storage/$i; done; "
          "kill -KILL $$",
          flags)
      .ends("signal", 137);
}

Test(verdict, cpu_time_counts_the_whole_tree_but_not_sleep) {
  Site site;
  site.serve();
  Job job =
      site.sh(fmt::format("(setsid sh -c '{}' &); sleep 300", kSpin), {"--cpu-time", "200ms"});
  job.ends("cpu-time", 124);
  expect_true(job.report.number("cpu_us") >= 200'000, "it had its time");
  site.run({"sleep", "1.2"}, {"--cpu-time", "1s"}).ends("ok", 0);
}

Test(verdict, output_is_cut_exactly_at_the_limit_over_both_streams) {
  Site site;
  site.serve();
  Words limit = {"--output", "100000"};
  site.sh("head -c 60000 /dev/zero; head -c 40000 /dev/zero >&2", limit).ends("ok", 0);
  site.sh("head -c 60000 /dev/zero; head -c 40001 /dev/zero >&2", limit).ends("output", 137);
  Job flood = site.sh("trap '' PIPE; yes", limit);
  flood.ends("output", 137);
  expect_equal(flood.out.size(), 100'000U);

  Message captured = site.connect().run({"yes"}, R"("options":{"output":"1K"})");
  expect_equal(captured.text("verdict"), "output");
  expect_equal(captured.text("stdout").size(), 1024U);
  expect_equal(site.connect().run({"yes"}).text("stdout").size(), 16U << 20);
}

Test(verdict, output_that_cannot_be_delivered_is_an_error_and_a_closed_reader_is_sigpipe) {
  Site site;
  std::string brood = built("bin/brood") + " run --output 1G --";
  std::string full = shell(brood + " echo hi 2>&1 >/dev/full || echo $?");
  expect_contains(full, "no space left on device\n125");
  expect_equal(shell(fmt::format("(({} yes || echo $? >&3) | head -1) 3>&1", brood)), "y\n141\n");
}

Test(verdict, a_timeout_holds_while_nobody_reads_the_output) {
  Site site;
  site.serve();
  Pipe unread = must(make_pipe());
  int fds[] = {unread.read.get(), unread.write.get(), unread.write.get()};
  Message reply = site.connect().ask(
      run_request({"yes"}, R"("options":{"output":"1G","timeout":"100ms"})"), fds);
  expect_equal(reply.text("verdict"), "timeout");
}

Test(verdict, seccomp_names_the_call_even_from_a_child_or_a_thread) {
  Site site;
  site.serve();
  Words flags = {"--seccomp", profile_killing(site, R"("uname")")};
  for (const Job& job :
       {site.sh("uname; echo after", flags),
        site.python("import os, threading; threading.Thread(target=os.uname).start()", flags)}) {
    job.ends("seccomp", 159);
    expect_equal(job.report.text("syscall") + job.out, "uname");
  }
  Job strict = site.python("import socket; socket.socket()", {"--seccomp", "strict"});
  expect_equal(strict.report.text("syscall"), "socket");
}

Test(verdict, a_profile_may_forbid_the_calls_that_specialization_ends_with) {
  Site site;
  site.serve();
  site.sh("echo ran", {"--seccomp", profile_killing(site, R"("sendmsg","setresuid")")})
      .prints("ran\n");
  Job job = site.python("import socket; socket.socketpair()[0].sendmsg([b'x'])",
                        {"--seccomp", site.path("profile.json")});
  expect_equal(job.report.text("syscall"), "sendmsg");
  expect_equal(
      site.sh("true", {"--seccomp", profile_killing(site, R"("close")")}).report.text("syscall"),
      "close");
}

Test(verdict, a_learned_profile_allows_that_job_and_no_other) {
  Site site;
  std::string profile = site.path("learned.json");
  // No pipeline: the end of its first command could interrupt the fork of the second.
  std::string script = "env echo hi; true";
  Finished learned = site.brood({"learn", "--out", profile, "--", "sh", "-c", script});
  expect_equal(learned.out + learned.err, "hi\n");
  site.sh(script, {"--seccomp", profile}).prints("hi\n");
  site.python("import socket; socket.socket()", {"--seccomp", profile}).ends("seccomp", 159);
  expect_true(must(read_file(profile)).find("setresuid") == std::string::npos,
              "it has none of Brood's calls");
}

Test(figures, peak_memory_and_cpu_time_are_this_jobs_alone) {
  Site site;
  site.serve("tenant a\nmemory 1G");
  for (const Words& flags : {Words{}, Words{"--tenant", "a"}}) {
    Message big =
        site.python("import time\nb'x' * (100 << 20)\nwhile time.process_time() < 0.3: pass", flags)
            .report;
    Message small = site.run({"true"}, flags).report;
    expect_true(
        big.number("memory_peak_bytes") >> 20 >= 100 && big.number("memory_peak_bytes") >> 20 < 140,
        big.text());
    expect_true(small.number("memory_peak_bytes") < 8 << 20, small.text());
    expect_true(big.number("cpu_us") >= 250'000 && small.number("cpu_us") < big.number("cpu_us"),
                big.text());
  }
}

}  // namespace brood::test
