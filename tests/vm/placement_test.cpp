// Where Brood settles on cgroup v2 under systemd. Only the VM lane runs these.
#include <csignal>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/directories.h"
#include "cgroups/systemd.h"
#include "tests/cgroups/member.h"
#include "tests/support/command.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

using namespace cgroups;

std::string cgroup_of(pid_t pid) {
  std::string line = must(read_file(fmt::format("/proc/{}/cgroup", pid)));
  return fmt::format("/sys/fs/cgroup{}", trim(line).substr(3));
}

// Moves the test to a scope of its own, and returns the scope's directory.
std::string enter_scope(systemd::Scope scope) {
  scope.name = fmt::format("test-{}.scope", getpid());
  scope.description = "A test";
  must(systemd::start_scope(scope));
  return cgroup_of(getpid());
}

void expect_untouched(const std::string& cgroup) {
  expect_equal(trim(must(read_file(cgroup + "/cgroup.subtree_control"))), "");
  expect_equal(join(must(child_groups(must(open_file(cgroup, O_RDONLY)).get())), " "), "");
}

}  // namespace

Test(placement, a_delegated_cgroup_gets_a_leaf_until_the_last_daemon_stops) {
  std::string scope = enter_scope({.delegate = true});
  Member shell(sleep_forever);
  auto first = must(claim_group());
  auto second = must(claim_group());
  expect_equal(cgroup_of(shell.pid()), scope + "/brood-leaf");
  first.reset();
  auto job = must(second->make_job_group("job", {.tasks = 3}));
  expect_equal(parent_of(parent_of(directories_of(*job)[0])), scope);
  expect_equal(Member(*job, count_forks).wait(), 2);
  job.reset();
  second.reset();
  expect_equal(cgroup_of(shell.pid()), scope);
  expect_untouched(scope);
}

Test(placement, the_leaf_of_a_killed_daemon_goes_with_the_next) {
  std::string scope = enter_scope({.delegate = true});
  Member doomed([] {
    auto daemon = must(claim_group());
    return raise(SIGKILL);
  });
  expect_equal(doomed.wait(), 128 + SIGKILL);
  expect_equal(cgroup_of(getpid()), scope + "/brood-leaf");
  must(claim_group());
  expect_untouched(scope);
}

Test(placement, a_login_shells_cgroup_is_left_for_a_scope) {
  std::string session = cgroup_of(getpid());
  expect_contains(session, "/session-");
  Member shell(sleep_forever);
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {}));
  Member payload(*job, sleep_forever);
  expect_contains(cgroup_of(payload.pid()), ".scope/brood-");
  expect_contains(cgroup_of(payload.pid()), fmt::format("/user-{}.slice/", geteuid()));
  expect_equal(cgroup_of(getpid()) == session, geteuid() == 0);
  expect_equal(cgroup_of(shell.pid()), session);
  expect_untouched(session);
}

Test(placement, the_limits_of_a_cgroup_that_is_left_still_bind_jobs) {
  std::string scope = enter_scope({.delegate = false,
                                   .properties = {{"MemoryMax", uint64_t{48 * kMiB}},
                                                  {"TasksMax", uint64_t{8}},
                                                  {"CPUQuotaPerSecUSec", uint64_t{700'000}}}});
  Member shell(sleep_forever);
  auto daemon = must(claim_group());
  expect_untouched(scope);
  auto job = must(daemon->make_job_group("job", {}));
  expect_equal(must(read_file(directories_of(*job)[0] + "/../cpu.max")), "70000 100000\n");
  expect_equal(Member(*job, count_forks).wait(), 7);
  expect_equal(Member(*job, [] { return touch_memory(96 * kMiB); }).wait(), 128 + SIGKILL);
}

// Root sets the scene, so this is not in the suite that an ordinary user runs too.
Test(placement_by_root, a_user_who_cannot_keep_the_cpuset_that_is_left_runs_no_job) {
  auto restart_manager_with = [](const char* controllers) {
    shell(fmt::format(R"sh(unit=user@$(id -u tester).service; mkdir -p /run/systemd/system/$unit.d
      printf '[Service]\nDelegate=\nDelegate={}\n' >/run/systemd/system/$unit.d/test.conf
      systemctl stop $unit; systemctl daemon-reload; systemctl start $unit)sh",
                      controllers));
  };
  auto run_on = [](const std::string& cpus) {
    return Command({"systemd-run", "--quiet", "--scope", "--property=AllowedCPUs=" + cpus,
                    "--property=MemoryMax=200M", "setpriv", "--reuid=tester", "--regid=tester",
                    "--clear-groups", built("bin/brood"), "run", "--", "/bin/echo", "ran"})
        .finish();
  };
  restart_manager_with("cpu memory pids");
  Finished narrow = run_on("0");
  Finished wide = run_on(std::string(trim(must(read_file("/sys/devices/system/cpu/online")))));
  restart_manager_with("cpu cpuset memory pids");
  Finished delegated = run_on("0");

  expect_contains(narrow.err, "cannot keep that cgroup's limits");
  expect_contains(narrow.err, "add cpuset to Delegate=");
  expect_equal(narrow.out, "");
  expect_equal(wide.out + wide.err, "ran\n");
  expect_equal(delegated.out + delegated.err, "ran\n");
}

Test(placement, a_unit_that_is_brood_alone_is_kept) {
  std::string scope = enter_scope({.delegate = false});
  auto daemon = must(claim_group());
  expect_true(is_within(cgroup_of(getpid()), scope), cgroup_of(getpid()));
}

Test(placement, a_missing_controller_is_named_only_when_a_limit_needs_it) {
  enter_scope({.delegate = true});
  auto outer = must(claim_group());
  // Nothing has asked for the cpu controller, so a group in here is without it.
  auto caller = must(outer->make_job_group("caller", {}));
  Member inner(*caller, [] {
    auto daemon = must(claim_group());
    expect_equal(must(must(daemon->make_job_group("a", {.tasks = 3}))->usage()).tasks, 0U);
    expect_error(daemon->make_job_group("b", {.millicpus = 500}), "add cpu to Delegate=");
    return 0;
  });
  expect_equal(inner.wait(), 0);
}

Test(placement, a_kill_for_memory_takes_the_whole_job) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {.memory_bytes = 16 * kMiB}));
  Member sibling(*job, sleep_forever);
  Member(*job, [] { return touch_memory(64 * kMiB); }).wait();
  expect_equal(sibling.wait(), 128 + SIGKILL);
}

}  // namespace brood::test
