// Brood as an ordinary user who has no cgroup, with and without subordinate ids.

#include <sys/stat.h>

#include <set>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/ordinary_user.h"

namespace brood::test {
namespace {

using enum Subordinates;

constexpr const char* kSpin = "import time\nwhile time.process_time() < 0.3: pass";

uid_t uid_on_host(const Message& started) {
  struct stat info {};
  must(check(stat(fmt::format("/proc/{}", started.number("pid")).c_str(), &info), "stat"));
  return info.st_uid;
}

void expect_no_privilege(const Site& site) {
  site.sh("test $(id -u) != 0 && grep -cE '^Cap.*:.0+$|^Seccomp:.2|^NoNewPrivs:.1' "
          "/proc/self/status")
      .prints("7\n");
}

Test(rootless, a_plain_job_runs_and_the_defaults_that_it_lacks_are_reported) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  Job job = site.run({"echo", "hello"});
  job.prints("hello\n");
  expect_contains(job.err, "not enforced on this host: memory, pids (");
  expect_equal(job.report.text("unenforced"), R"(["memory","pids"])");
  expect_equal(site.run({"true"}, {"--allow-unenforced", "memory,pids"}).err, "");
  expect_no_privilege(site);
}

Test(rootless, a_stated_limit_is_refused_unless_it_is_waived_by_name) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  for (auto [name, value] : {std::pair<std::string, std::string>{"memory", "64M"},
                             {"pids", "9"},
                             {"cpu-time", "9s"},
                             {"cpus", "1"},
                             {"cpuset", "0"}}) {
    Words limit = {"--" + name, value, "--allow-unenforced"};
    Job refused = site.run({"echo"}, limit + Words{"quota"});
    refused.refused(name + ": cannot be enforced here");
    refused.refused("delegated");
    refused.refused("start Brood with --allow-unenforced " + name);
    Job waived = site.run({"echo"}, limit + Words{name});
    waived.prints("\n");
    expect_contains(waived.report.text("unenforced"), quoted(name));
  }
  site.run({"echo"}, {"--allow-unenforced", "memroy"}).refused("did you mean 'memory'");
}

Test(rootless, a_config_that_states_what_cannot_be_had_is_refused_with_its_line) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  expect_contains(site.serve_fails("\nzygote z exec\n memory 64M\n"), ".rc:2: zygote z: memory: ");
  std::string quota = "tenant a\n quota 1M\n";
  expect_contains(site.serve_fails(quota), "--allow-unenforced quota");
  site.serve(quota, {"--allow-unenforced", "quota"});
  site.sh("head -c 2M /dev/zero >/storage/f", {"--tenant", "a"}).prints("");
}

Test(rootless, verdicts_and_figures_hold_without_a_cgroup) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve();
  site.sh("exit 3").ends("exit", 3);
  site.sh("kill -SEGV $$").ends("signal", 139);
  site.sh("sleep 600", {"--timeout", "100ms"}).ends("timeout", 124);
  site.run({"yes"}, {"--output", "1K"}).ends("output", 137);
  site.python("import socket; socket.socket()", {"--seccomp", "strict"}).ends("seccomp", 159);
  Message figures = site.python(std::string("held = b'x' * (50 << 20)\n") + kSpin).report;
  expect_true(figures.number("cpu_us") >= 300'000, figures.text());
  expect_true(figures.number("memory_peak_bytes") >= 50 << 20, figures.text());
}

Test(rootless, nothing_outlives_its_job_or_its_daemon_without_a_cgroup) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve();
  Client client = site.connect_as(kOrdinaryUid);
  auto pid =
      static_cast<pid_t>(client.start({"sh", "-c", "setsid sleep 600 & wait"}).number("pid"));
  wait_for([&] { return !children_of(pid).empty(); }, "its child");
  pid_t child = children_of(pid).at(0);
  kill(pid, SIGKILL);
  expect_equal(client.outcome().text("verdict"), "signal");
  expect_true(!is_running(child), "the child was gone before the verdict");

  pid = static_cast<pid_t>(client.start({"sleep", "600"}).number("pid"));
  site.stop(SIGKILL);
  wait_for([&] { return !is_running(pid); }, "the job to die");
}

Test(rootless, python_jobs_start_warm) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve("zygote py python /usr/bin/python3\n preload json\n");
  auto status = [&] { return site.connect_as(kOrdinaryUid).ask(R"({"op":"status"})"); };
  for (int i = 0; i < 3; ++i) {
    wait_for([&] { return status().text().find(R"("spares":0)") == std::string::npos; }, "a spare");
    Job job = site.run({"-c", "import sys; print('json' in sys.modules)"}, {"--zygote", "py"});
    job.prints("True\n");
    expect_equal(job.report.text("warm"), "true");
  }
}

Test(rootless, a_preload_has_a_home_and_may_leave_threads_and_locks) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.write("model.py", R"(
import multiprocessing, pathlib, threading
threading.Thread(target=threading.Event().wait, daemon=True).start()
lock, note = multiprocessing.Lock(), pathlib.Path.home() / "note"
note.write_text("kept"))");
  site.serve("zygote py python /usr/bin/python3\n preload model.py\n leave-threads\n");
  for (int i = 0; i < 3; ++i) {
    site.run({"-c", "from model import *; print(lock.acquire(False), note.read_text())"},
             {"--zygote", "py"})
        .prints("True kept\n");
  }
}

Test(rootless, tenants_and_live_guests_each_have_a_subordinate_uid) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve();
  Client client = site.connect_as(kOrdinaryUid);
  std::set<uid_t> uids;
  for (const char* members : {"", "", "", R"("tenant":"a")", R"("tenant":"b")"}) {
    uids.insert(uid_on_host(client.start({"sleep", "600"}, members)));
  }
  expect_equal(uids.size(), 5U);
  expect_true(*uids.begin() >= kFirstSubordinateId, "all are subordinate");

  std::string uid = site.sh("id -u | tee /storage/f", {"--tenant", "a"}).out;
  site.stop(SIGKILL);
  site.serve();
  site.sh("id -u; cat /storage/f", {"--tenant", "a"}).prints(uid + uid);
  expect_equal(site.brood({"remove-tenant", "a"}).code, 0);
}

Test(rootless, peers_are_judged_by_their_uid_on_the_host) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve(fmt::format("tenant a\n peers 7 65534 {}\n", kFirstSubordinateId + 9));
  expect_contains(site.log(), "uid 7 will be turned away");
  expect_equal(site.connect_as(kFirstSubordinateId + 9).run({"id", "-un"}).text("stdout"), "a\n");
  // The last three are 0, 7 and 65534 to the daemon.
  for (uid_t uid : {0U, 7U, 65534U, kFirstSubordinateId, kFirstSubordinateId + 7,
                    kFirstSubordinateId + 65533}) {
    expect_contains(site.connect_as(uid).receive().text("message"), "permission denied");
  }
}

Test(rootless, nobody_can_run_a_daemon_and_strangers_do_not_pass_for_nobody) {
  Site site;
  act_as_ordinary_user(site, kNone, {}, 65534);
  site.serve("tenant a\n peers 7\n", {"--allow-unenforced", "uids"});
  expect_no_privilege(site);
  expect_contains(site.connect_as(7).receive().text("message"), "permission denied");
}

Test(rootless, without_subordinate_ids_jobs_share_the_users_uid_and_say_so) {
  Site site;
  act_as_ordinary_user(site, kNone);
  Job job = site.sh("id -u; echo kept >/storage/f", {"--tenant", "a"});
  job.prints("4242\n");
  expect_contains(job.err, "memory, pids, uids");
  site.sh("cat /storage/f", {"--tenant", "a"}).prints("kept\n");
  site.sh("ls /storage; ls -d /proc/[0-9]* | grep -cx /proc/1; true", {"--tenant", "b"})
      .prints("0\n");
  expect_no_privilege(site);
  site.run({"id"}, {"--user", "root"}).refused("usermod --add-subuids");
  std::string log = site.serve_fails("tenant a\n");
  expect_contains(log, "has no subordinate ids");
  expect_contains(log, "--allow-unenforced uids");

  act_as_ordinary_user(site, kGranted);
  site.serve();
  site.run({"id"}, {"--tenant", "a"}).refused("when Brood had other ids");
}

Test(rootless, a_newuidmap_that_cannot_work_costs_only_the_uids) {
  Site site;
  act_as_ordinary_user(site, kGranted, {"setpriv", "--no-new-privs"});
  site.run({"id", "-u"}).prints("4242\n");
  expect_contains(site.serve_fails("tenant a\n"), "must be set-user-ID root");
}

Test(rootless, binds_are_read_only_on_mounts_with_locked_flags) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  shell(
      "set -e; mount -t tmpfs -o noatime,nosuid,nodev,noexec none /opt; mkdir /opt/sub;"
      "mount -t tmpfs -o strictatime,nodiratime,nosuid none /opt/sub; echo seen >/opt/sub/f;"
      "mount -o remount,bind,noatime /proc");
  site.sh("cat /d/sub/f; touch /d/a /d/sub/b 2>&1 | grep -c Read-only", {"--bind", "/opt:/d"})
      .prints("seen\n2\n");
}

Test(rootless, a_job_that_runs_as_the_user_can_write_their_files) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.sh("echo mine >/d/f", {"--user", "ordinary", "--bind", site.path() + ":/d:rw"}).prints("");
  expect_equal(shell("stat -c %u " + site.path("f")), "4242\n");
}

Test(rootless, a_job_that_runs_as_the_user_gets_no_light_keeper) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  site.serve("zygote exec exec\npool 0 0");
  for (bool as_user : {false, true}) {
    auto keepers = [&site] { return children_named(site.daemon(), "brood-keeper"); };
    wait_for([&] { return keepers().empty(); }, "the last keeper to go");
    Command job = site.start({"sh", "-c", "echo up; read line"},
                             as_user ? Words{"--user", "ordinary"} : Words{});
    job.read_line();
    expect_equal(site.shares_a_builders_memory(keepers().at(0)), !as_user);
  }
}

Test(rootless, a_rootfs_of_the_hosts_root_can_be_used) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  shell(fmt::format(R"(mkdir -p {0}/etc {0}/dev {0}/sys {0}/proc && cd {0} && echo image >etc/mark
    echo old >etc/hosts
    for file in /bin/sh $(ldd /bin/sh | grep -o '/[^ ]*'); do cp -L --parents $file .; done)",
                    site.path("image")));
  site.run({"/bin/sh", "-c", "read mark </etc/mark; echo $mark"}, {"--rootfs", site.path("image")})
      .prints("image\n");
}

Test(rootless, the_socket_and_the_state_follow_xdg) {
  auto check_places = [](const Words& variables, const char* socket, const char* state) {
    Site site;
    Words wrapper = {"env", "-u", "BROOD_SOCKET", "-u", "BROOD_STATE"};
    for (const std::string& name : variables) wrapper.push_back(name + "=" + site.path(name));
    act_as_ordinary_user(site, kGranted, wrapper);
    site.serve();
    expect_equal(site.run({"true"}).report.text("warm"), "true");
    for (const char* path : {socket, state})
      must(check(access(site.path(path).c_str(), F_OK), "{}", path));
  };
  check_places({"XDG_RUNTIME_DIR", "XDG_STATE_HOME"}, "XDG_RUNTIME_DIR/brood/brood.sock",
               "XDG_STATE_HOME/brood/tenants");
  check_places({}, ".local/state/brood/brood.sock", ".local/state/brood/tenants");
}

Test(container, root_with_65536_ids_gives_the_guests_of_all_its_daemons_distinct_uids) {
  Site site;
  act_as_ordinary_user(site, kGranted, {"unshare", "--map-root-user", "--map-auto"});
  std::vector<Command> jobs;
  std::set<std::string> uids;
  for (int i = 0; i < 4; ++i) {
    uids.insert(jobs.emplace_back(site.start({"sh", "-c", "id -u; read line"})).read_line());
  }
  expect_equal(uids.size(), 4U);
  for (const std::string& uid : uids) expect_true(to_number<uid_t>(uid) > 30'000U, uid);
  for (Command& job : jobs) job.finish("\n");
  site.sh("id -u; touch /storage/f", {"--tenant", "a"}).prints("30002\n");
}

Test(container, root_with_one_id_does_not_give_it_to_jobs_as_0) {
  Site site;
  act_as_ordinary_user(site, kNone, {"unshare", "--map-root-user"});
  expect_no_privilege(site);
}

}  // namespace
}  // namespace brood::test
