// Guarantees 8 and 9 of docs/security.md: nothing is left, and nothing leaves the caller's cgroups.

#include <algorithm>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// It leaves its session, ignores what it can, and says "up" when it has.
const Words kStubborn = {"sh", "-c",
                         "trap '' TERM HUP INT; setsid sh -c 'echo up; exec sleep 300' & wait"};

void wait_until_gone(const std::vector<pid_t>& pids) {
  expect_true(pids.size() >= 2, "there were processes to wait for");
  for (pid_t pid : pids)
    wait_for([pid] { return !is_running(pid); }, fmt::format("{} to die", pid));
}

// The folders of the daemon's cgroup, given the /proc/PID/cgroup of one of its jobs.
Words daemon_cgroups(const std::string& membership) {
  Words folders;
  for (std::string_view line : split(trim(membership), '\n')) {
    if (line.find("/job-") == std::string_view::npos) continue;
    std::string controllers(split(line, ':')[1]);
    folders.push_back("/sys/fs/cgroup/" + controllers + parent_of(split(line, ':')[2]));
    expect_true(access(folders.back().c_str(), F_OK) == 0, folders.back() + " exists");
  }
  expect_true(!folders.empty(), "the job has a cgroup");
  return folders;
}

bool any_exists(const Words& paths) {
  return std::ranges::any_of(paths,
                             [](const auto& path) { return access(path.c_str(), F_OK) == 0; });
}

}  // namespace

Test(nothing_left, background_processes_are_dead_before_the_verdict) {
  Site site;
  site.serve();
  Client client = site.connect();
  std::string gate = site.write("shared/gate", "");
  pid_t payload = static_cast<pid_t>(
      client
          .start({"sh", "-c", "setsid sleep 300 & while test -e /shared/gate; do sleep 0.01; done"},
                 fmt::format(R"("options":{{"bind":["{}:/shared"]}})", parent_of(gate)))
          .number("pid"));
  pid_t sleeper = 0;
  wait_for(
      [&] {
        for (pid_t child : children_of(payload)) {
          std::string command = read_file(fmt::format("/proc/{}/cmdline", child)).value_or("");
          if (command.find("300") == 6) sleeper = child;
        }
        return sleeper != 0;
      },
      "the background process");
  unlink(gate.c_str());
  expect_equal(client.outcome().text("verdict"), "ok");
  expect_true(!is_running(sleeper), "it is dead");
}

Test(nothing_left, a_job_dies_with_its_client) {
  Site site;
  site.serve();
  Command job = site.start(kStubborn);
  job.read_line();
  auto payload = static_cast<pid_t>(site.connect().ask(R"({"op":"ps"})").number("jobs/0/pid"));
  std::vector<pid_t> processes = descendants_of(payload);
  processes.push_back(payload);
  job.signal(SIGKILL);
  wait_until_gone(processes);
}

Test(nothing_left, a_killed_daemon_takes_its_jobs_along_and_the_next_one_clears_up) {
  Site site;
  site.serve();
  site.sh("echo kept >/storage/f", {"--tenant", "a"}).prints("");
  Words cgroups = daemon_cgroups(site.cgroups_of_a_job());
  Command job = site.start(kStubborn, {"--tenant", "a"});
  job.read_line();
  std::vector<pid_t> processes = descendants_of(site.daemon());
  site.stop(SIGKILL);
  expect_equal(job.finish().code, 125);
  wait_until_gone(processes);

  site.serve();
  // Another test's daemon may be the one that is sweeping them just now.
  wait_for([&] { return !any_exists(cgroups); }, "the old cgroups to go");
  site.sh("cat /storage/f", {"--tenant", "a"}).prints("kept\n");
  expect_true(must(read_file("/proc/self/mountinfo")).find(site.path()) == std::string::npos,
              "no mount");
}

Test(nothing_left, a_one_shot_job_dies_with_its_launcher) {
  Site site;
  Command job = site.start(kStubborn);
  job.read_line();
  std::vector<pid_t> processes = descendants_of(job.pid());
  job.signal(SIGKILL);
  wait_until_gone(processes);
}

Test(nothing_left, a_one_shot_job_has_cleaned_up_when_its_command_returns) {
  Site site;
  Command job = site.start({"sh", "-c", "echo up; read end; :"});
  job.read_line();
  std::vector<pid_t> processes = descendants_of(job.pid());
  std::string membership;
  for (pid_t pid : processes)
    membership += read_file(fmt::format("/proc/{}/cgroup", pid)).value_or("");
  Words cgroups = daemon_cgroups(membership);
  expect_equal(job.finish().code, 0);
  expect_true(!any_exists(cgroups) && std::ranges::none_of(processes, is_running), "all is gone");
}

Test(nothing_left, sigterm_lets_jobs_finish_then_removes_everything) {
  Site site;
  site.serve();
  Words cgroups = daemon_cgroups(site.cgroups_of_a_job());
  Client late = site.connect();
  Command job = site.start({"sh", "-c", "echo up; cat"});
  job.read_line();
  kill(site.daemon(), SIGTERM);
  wait_for([&] { return late.ask(R"({"op":"status"})").text("state") == "draining"; }, "the drain");
  expect_contains(late.run({"true"}).text("message"), "shutting down");
  Finished done = job.finish("finished\n");
  expect_equal(fmt::format("{} {}", done.code, done.out), "0 finished\n");
  expect_equal(site.stop(0), 0);
  expect_true(!any_exists(cgroups + Words{site.socket()}), "no cgroup and no socket is left");
}

Test(nothing_left, a_job_that_outlasts_the_drain_is_cancelled) {
  Site site;
  site.serve("", {"--drain", "50ms"});
  Client client = site.connect();
  client.start({"sleep", "300"});
  expect_equal(site.stop(), 0);
  expect_equal(client.outcome().text("verdict"), "cancelled");
}

Test(nothing_left, the_daemon_holds_no_more_descriptors_after_many_jobs) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  auto held = [&] {
    return must(list_directory(AT_FDCWD, fmt::format("/proc/{}/fd", site.daemon()))).size();
  };
  for (int i = 0; i < 4; ++i) client.run({"true"});  // by then, every builder has started
  wait_for([&] { return children_named(site.daemon(), "brood-keeper").empty(); }, "no keeper");
  size_t before = held();
  for (int i = 0; i < 20; ++i) {
    client.run({"sh", "-c", "sleep 9 & echo"});
    client.run({"true"}, R"("options":{"workdir":"/missing"})");
  }
  wait_for([&] { return held() <= before; }, "the descriptors to be closed");
}

Test(inside_limits, a_jobs_cgroups_lie_beneath_the_daemons) {
  Site site;
  site.serve();
  std::string daemon = cgroups_of(site.daemon());
  std::string job = site.cgroups_of_a_job({"--cpus", "1", "--cpuset", "0"});
  std::vector<std::string_view> outer = split(trim(daemon), '\n');
  std::vector<std::string_view> inner = split(trim(job), '\n');
  expect_equal(inner.size(), outer.size());
  for (size_t i = 0; i < outer.size(); ++i) {
    // On cgroup v2, the daemon has moved itself to a leaf beside its jobs.
    std::string_view home = outer[i].substr(0, outer[i].rfind("/brood-"));
    expect_true(inner[i].starts_with(home), fmt::format("{} is beneath {}", inner[i], home));
  }
}

}  // namespace brood::test
