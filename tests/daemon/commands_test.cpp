// The command line, and how the daemon keeps its pools full.

#include <algorithm>

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

void wait_for_spares(const Site& site, int64_t count) {
  wait_for([&] { return site.zygote_figure("exec", "spares") == count; }, "the pool to settle");
}

}  // namespace

Test(commands, a_bad_command_line_is_one_clear_message) {
  Site site;
  const std::pair<Words, std::string> cases[] = {
      {{"rnu"}, "unknown command 'rnu'"},
      {{"run"}, "nothing to run"},
      {{"run", "--memroy", "1G", "--", "true"},
       "unknown option '--memroy' (did you mean 'memory'?)"},
      {{"run", "--memory", "lots", "--", "true"}, "--memory: 'lots' is not a size"},
      {{"run", "--memory", "--", "true"}, "--memory needs a value"},
      {{"run", "--tenant", "../a", "--", "true"}, "--tenant: '../a' is not a name"},
      {{"run", "--zygote", "py", "--", "x"}, "no zygote 'py', since no daemon is running"},
      {{"run", "--socket", site.path("none"), "--", "true"},
       "cannot reach the daemon: " + site.path("none")},
      {{"run", "--report", "/missing/r", "--", "echo"}, "--report: open /missing/r"},
      {{"status", "--socket", site.path("none")}, "cannot reach the daemon"},
      {{"serve", "a.rc", "b.rc"}, "unexpected 'b.rc'"},
      {{"check", "/missing.rc"}, "/missing.rc: no such file"},
  };
  for (const auto& [arguments, cause] : cases) {
    Finished done = site.brood(arguments);
    expect_contains(done.err, cause);
    expect_true(done.code == 125 && done.out.empty() && std::ranges::count(done.err, '\n') == 1,
                done.err);
  }
}

Test(commands, control_characters_in_a_users_text_are_shown_escaped) {
  Site site;
  const std::string odd = "/a\x1b[31m\n\u009bb";
  auto expect_escaped = [&](const Words& arguments, std::string_view shown = "a\\x1b[31m\\x0a") {
    Finished done = site.brood(arguments);
    std::string said = done.out + done.err;
    expect_contains(said, shown);
    expect_true(said.find('\x1b') == said.npos && said.find("\u009b") == said.npos, said);
  };
  for (const char* flag : {"--workdir", "--rootfs", "--seccomp", "--network", "--socket"}) {
    expect_escaped({"run", flag, odd, "--", "true"});
  }
  expect_escaped({"run", "--bind", odd + ":/b", "--", "true"});
  expect_escaped({"run", "--report", odd + "/r", "--", "true"});
  expect_escaped({"run", "--", odd});
  expect_escaped({"run", "--explain", "--workdir", odd});
  expect_escaped({"run", "--explain", "--json", "--workdir", odd}, R"(a\u001b[31m\n\u009bb)");
  expect_escaped({"serve", odd});
  expect_escaped({"check", site.write(odd.substr(1), "")});

  site.serve();
  expect_equal(site.brood({"setprop", "odd", odd}).code, 0);
  expect_escaped({"getprop"});
  expect_equal(site.brood({"getprop", "odd"}).out, odd + '\n');
  Command job = site.start({"sh", "-c", "echo up; read line", odd});
  expect_equal(job.read_line(), "up");
  expect_escaped({"ps"});
  expect_escaped({"ps", "--json"}, R"(a\u001b[31m\n\u009bb)");
}

Test(commands, a_misspelt_key_of_a_profile_gets_a_warning) {
  Site site;
  std::string profile =
      site.write("p.json", R"({"defaultAction": "SCMP_ACT_ALLOW", "syscall": []})");
  std::string warning = fmt::format(
      "brood: {}: warning: unknown key 'syscall' is ignored (did you mean 'syscalls'?)\n", profile);
  expect_equal(site.run({"true"}, {"--seccomp", profile}).err, warning);
  expect_equal(site.brood({"run", "--explain", "--seccomp", profile}).err, warning);
  for (std::string section : {"zygote a exec", "tenant a", "service a /bin/true"}) {
    std::string config = site.write("a.rc", section + "\n  seccomp ./p.json");
    expect_equal(site.brood({"check", config}).err, warning);
  }
  site.serve();
  for (int i = 0; i < 2; ++i) expect_equal(site.run({"true"}, {"--seccomp", profile}).err, warning);
}

Test(commands, check_finds_what_serve_would_and_runs_nothing) {
  Site site;
  std::string program = site.write("program", "#!/bin/sh\ntouch " + site.path("ran"));
  shell("chmod 755 " + program);
  expect_equal(site.brood({"check", site.write("good.rc", "zygote a program ./program")}).code, 0);
  expect_true(access(site.path("ran").c_str(), F_OK) != 0, "nothing ran");
  for (const char* line :
       {"bind ./missing:/a", "seccomp ./program", "user no-such-user", "rootfs ./missing"}) {
    Finished done =
        site.brood({"check", site.write("bad.rc", fmt::format("\ntenant a\n{}", line))});
    expect_true(done.code != 0, line);
    expect_contains(done.err, "bad.rc:2: tenant a");
  }
}

Test(commands, signals_reach_the_payload) {
  Site site;
  for (bool with_daemon : {false, true}) {
    if (with_daemon) site.serve();
    Command job =
        site.start({"sh", "-c", "trap 'echo usr1' USR1; echo up; while :; do sleep 0.02; done"});
    job.read_line();
    job.signal(SIGUSR1);
    expect_equal(job.read_line(), "usr1");
    job.signal(SIGTERM);
    expect_equal(job.finish().code, 143);
  }
}

Test(commands, ps_lists_a_job_and_kill_signals_it) {
  Site site;
  site.serve();
  Client client = site.connect();
  Message started = client.start({"sh", "-c", "exec sleep 300 # \x1b[2J"}, R"("tenant":"acme")");
  std::string table = site.brood({"ps"}).out;
  for (const std::string& part :
       {started.text("id"), started.text("pid"), std::string("acme"), std::string("# \\x1b[2J")}) {
    expect_contains(table, part);
  }
  expect_equal(site.brood({"kill", "-s", "HUP", started.text("id")}).code, 0);
  expect_equal(client.outcome().number("signal"), SIGHUP);
  expect_equal(Message(site.brood({"ps", "--json"}).out).size("jobs"), 0U);
  expect_contains(site.brood({"kill", started.text("id")}).err, "there is no job");
}

Test(commands, a_second_daemon_takes_neither_the_socket_nor_the_state) {
  Site site;
  site.serve();
  expect_contains(site.brood({"serve", "--state", site.path("other")}).err, "already listening");
  Finished second = site.brood({"serve", "--socket", site.path("other.sock")});
  expect_contains(second.err, site.path("state"));
  expect_contains(site.brood({"serve", "--socket", site.write("file", "kept")}).err,
                  "is not a socket");
  site.sh("echo still").prints("still\n");
}

Test(pool, a_parked_spare_makes_a_warm_job_and_is_replaced) {
  Site site;
  site.serve("zygote exec exec\npool 3 3");
  for (int i = 0; i < 4; ++i) {
    wait_for_spares(site, 3);
    Words flags = {"--tenant", fmt::format("t{}", i), "--memory", "64M", "--scratch", "1M"};
    expect_equal(site.run({"true"}, flags).report.text("warm"), "true");
  }
  expect_contains(site.brood({"status"}).out, "3-3");
}

Test(pool, an_empty_pool_is_slower_but_never_fails) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  for (int i = 0; i < 40; ++i) client.send(run_request({"true"}));
  for (int i = 0; i < 40; ++i) {
    Message reply = client.outcome();
    expect_equal(reply.text("verdict") + " " + reply.text("warm"), "ok false");
  }
  expect_equal(site.zygote_figure("exec", "spares"), 0);
}

Test(pool, it_grows_with_load_up_to_its_bound_and_shrinks_back) {
  Site site;
  site.serve("zygote exec exec\npool 1 3");
  wait_for_spares(site, 1);
  Client client = site.connect();
  for (int i = 0; i < 20; ++i) client.send(run_request({"true"}));
  for (int i = 0; i < 20; ++i) client.outcome();
  wait_for_spares(site, 3);
  wait_for_spares(site, 1);
}

Test(pool, service_resumes_after_spares_keepers_or_the_builder_are_killed) {
  Site site;
  site.serve();
  auto zygote = static_cast<pid_t>(site.zygote_figure("exec", "pid"));
  const std::pair<pid_t, std::string> victims[] = {
      {zygote, "brood-exec"}, {site.daemon(), "brood-keeper"}, {site.daemon(), "brood-builder"}};
  for (const auto& [parent, name] : victims) {
    wait_for([&] { return site.zygote_figure("exec", "spares") >= 2; }, "spares");
    std::vector<pid_t> pids = children_named(parent, name);
    expect_true(!pids.empty(), "there is a " + name);
    for (pid_t pid : pids) kill(pid, SIGKILL);
    wait_for([&] { return std::ranges::none_of(pids, is_running); }, "them to die");
    for (int i = 0; i < 3; ++i) site.sh("echo ok").prints("ok\n");
  }
}

Test(pool, a_running_job_outlives_its_zygote_and_the_zygote_comes_back) {
  Site site;
  site.serve();
  Command job = site.start({"sh", "-c", "echo up; cat; exit 7"});
  job.read_line();
  auto zygote = static_cast<pid_t>(site.zygote_figure("exec", "pid"));
  kill(zygote, SIGKILL);
  wait_for([&] { return site.zygote_figure("exec", "pid") != zygote; }, "the daemon to notice");
  site.sh("echo ok").prints("ok\n");
  expect_equal(job.finish().code, 7);
}

Test(pool, a_job_whose_keeper_is_killed_is_not_blamed_for_it) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  client.start({"sleep", "300"});
  for (pid_t keeper : children_named(site.daemon(), "brood-keeper")) kill(keeper, SIGKILL);
  Message reply = client.outcome();
  expect_equal(reply.text("verdict"), "error");
  expect_contains(reply.text("message"), "keeper");
}

}  // namespace brood::test
