// Where groups are made, and that they and only they are removed.
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>
#include <future>
#include <list>

#include "base/files.h"
#include "base/paths.h"
#include "base/text.h"
#include "cgroups/hierarchies.h"
#include "tests/cgroups/member.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {

using namespace cgroups;

namespace {

void enter_private_mounts() {
  uid_t user = geteuid();
  gid_t group = getegid();
  must(check(unshare(CLONE_NEWNS | (user == 0 ? 0 : CLONE_NEWUSER)), "unshare"));
  must(check(mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr), "make mounts private"));
  if (user == 0) return;
  must(write_file_at(AT_FDCWD, "/proc/self/setgroups", "deny"));
  must(write_file_at(AT_FDCWD, "/proc/self/uid_map", fmt::format("{0} {0} 1", user)));
  must(write_file_at(AT_FDCWD, "/proc/self/gid_map", fmt::format("{0} {0} 1", group)));
}

}  // namespace

Test(lifetime, a_job_is_inside_the_limits_of_the_caller) {
  auto outer = must(claim_group());
  auto caller = must(outer->make_job_group("caller", {.tasks = 5}));
  Member inner(*caller, [] {
    auto daemon = must(claim_group());
    return Member(*must(daemon->make_job_group("job", {.tasks = 50})), count_forks).wait();
  });
  expect_equal(inner.wait(), 3);
  for (const std::string& path : directories_of(*caller)) {
    for (const std::string& name : must(list_directory(AT_FDCWD, path))) {
      expect_true(!name.starts_with("brood-"), name + " is removed");
    }
  }
}

// As in a container that has no cgroup namespace.
Test(lifetime, a_mount_may_show_only_the_callers_own_cgroup) {
  auto outer = must(claim_group());
  auto caller = must(outer->make_job_group("caller", {}));
  Member inner(*caller, [] {
    enter_private_mounts();
    for (const Hierarchy& each : must(find_layout()).hierarchies) {
      must(check(mount(each.home_path().c_str(), each.mount.c_str(), nullptr, MS_BIND, nullptr),
                 "bind {}", each.mount));
    }
    auto daemon = must(claim_group());
    auto tenant = must(daemon->make_group("tenant", {.tasks = 3}));
    return Member(*must(tenant->make_job_group("job", {})), count_forks).wait();
  });
  expect_equal(inner.wait(), 2);
}

// libcgroup knows only the first mount of each hierarchy.
Test(lifetime, a_mount_that_is_covered_is_passed_over_for_one_that_is_not) {
  TempDir elsewhere;
  auto outer = must(claim_group());
  auto caller = must(outer->make_job_group("caller", {}));
  Member inner(*caller, [&elsewhere] {
    enter_private_mounts();
    for (const Hierarchy& each : must(find_layout()).hierarchies) {
      for (const char* use : {"open", "covered"}) {
        std::string path = elsewhere.path(fmt::format("{}-{}", name_of(each.mount), use));
        must(check(mkdir(path.c_str(), 0700), "make {}", path));
        must(check(mount(each.mount.c_str(), path.c_str(), nullptr, MS_BIND, nullptr), "bind"));
      }
      for (const std::string& path :
           {each.mount, elsewhere.path(name_of(each.mount) + "-covered")}) {
        must(check(mount("none", path.c_str(), "tmpfs", 0, nullptr), "cover {}", path));
      }
    }
    auto daemon = must(claim_group());
    auto tenant = must(daemon->make_group("tenant", {.tasks = 3}));
    return Member(*must(tenant->make_job_group("job", {})), count_forks).wait();
  });
  expect_equal(inner.wait(), 2);
}

Test(lifetime, a_limit_that_the_kernel_refuses_is_reported_with_its_errno) {
  auto daemon = must(claim_group());
  auto tenant = daemon->make_group("tenant", {.swappiness = 1000});
  if (must(find_layout()).unified) return expect_true(tenant.has_value(), "v2 has no swappiness");
  expect_error(tenant, "invalid argument");
}

Test(lifetime, a_group_is_removed_with_what_someone_else_made_in_it) {
  auto daemon = must(claim_group());
  auto tenant = must(daemon->make_group("tenant", {.tasks = 9}));
  std::vector<std::string> paths = directories_of(*must(tenant->make_job_group("job", {})));
  for (const std::string& path : paths) {
    must(check(mkdir((parent_of(path) + "/stray").c_str(), 0700), "make a cgroup"));
  }
  tenant.reset();
  for (const std::string& path : paths) expect_true(!exists(parent_of(path)), path);
}

Test(lifetime, destroying_groups_kills_what_is_left_and_removes_them) {
  auto daemon = must(claim_group());
  auto tenant = must(daemon->make_group("tenant", {.millicpus = 900}));
  auto job = must(tenant->make_job_group("job", {}));
  std::vector<std::string> paths = directories_of(*job);
  Member survivor(*job, sleep_forever);
  job.reset();
  expect_equal(survivor.wait(), 128 + SIGKILL);
  tenant.reset();
  for (const std::string& path : paths) expect_true(!exists(parent_of(path)), path);
  daemon.reset();
  for (const std::string& path : paths) expect_true(!exists(parent_of(parent_of(path))), path);
}

// In a group of its own, so that no other test's start does the sweeping.
Test(lifetime, the_next_start_sweeps_a_dead_daemons_groups_and_no_others) {
  auto outer = must(claim_group());
  auto caller = must(outer->make_job_group("caller", {}));
  std::vector<std::string> homes = directories_of(*caller);
  TempDir notes;
  std::string list = notes.write("directories", "");
  Member shell(*caller, [&] {
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    auto live = must(claim_group());
    auto live_job = must(live->make_job_group("job", {}));
    for (const std::string& home : homes) mkdir((home + "/brood-other").c_str(), 0700);
    Member doomed([&] {
      auto daemon = must(claim_group());
      auto tenant = must(daemon->make_group("tenant", {}));
      auto job = must(tenant->make_job_group("job", {}));
      Member survivor(*job, sleep_forever);
      must(write_file_at(AT_FDCWD, list, join(directories_of(*job), "\n")));
      return raise(SIGKILL);
    });
    expect_equal(doomed.wait(), 128 + SIGKILL);
    std::string paths = must(read_file(list));
    for (std::string_view path : split(paths, '\n')) expect_true(exists(std::string(path)), path);

    auto next = must(claim_group());
    int status = 0;
    expect_true(wait(&status) > 0 && WTERMSIG(status) == SIGKILL, "the survivor is killed");
    for (std::string_view path : split(paths, '\n')) {
      expect_true(!exists(parent_of(parent_of(std::string(path)))), path);
    }
    for (const std::string& home : homes) expect_true(exists(home + "/brood-other"), home);
    return Member(*live_job, [] { return 0; }).wait();
  });
  expect_equal(shell.wait(), 0);
}

Test(lifetime, daemons_that_start_and_stop_at_once_leave_each_other_alone) {
  auto outer = must(claim_group());
  auto caller = must(outer->make_job_group("caller", {}));
  Member shell(*caller, [] {
    std::list<Member> starters;
    for (int count = 0; count < 4; ++count) {
      starters.emplace_back([] {
        for (int round = 0; round < 10; ++round) {
          auto daemon = must(claim_group());
          auto job = must(daemon->make_job_group("job", {.tasks = 2}));
          expect_equal(Member(*job, count_forks).wait(), 1);
        }
        return 0;
      });
    }
    for (Member& starter : starters) expect_equal(starter.wait(), 0);
    return 0;
  });
  expect_equal(shell.wait(), 0);
}

Test(lifetime, several_threads_may_make_groups_in_one) {
  auto daemon = must(claim_group());
  std::vector<std::future<void>> workers;
  for (const char* name : {"a", "b", "c", "d"}) {
    workers.push_back(std::async(std::launch::async, [&daemon, name] {
      for (int round = 0; round < 5; ++round) {
        auto tenant = must(daemon->make_group(name, {.tasks = 9}));
        expect_equal(must(must(tenant->make_job_group("job", {.millicpus = 500}))->usage()).tasks,
                     0U);
      }
    }));
  }
  for (auto& worker : workers) worker.get();
}

Test(lifetime, a_name_that_is_taken_or_is_a_path_is_refused_and_harms_nothing) {
  auto daemon = must(claim_group());
  auto tenant = must(daemon->make_group("tenant", {}));
  auto job = must(tenant->make_job_group("job", {}));
  expect_error(daemon->make_group("tenant", {}), "file exists");
  expect_error(tenant->make_job_group("job", {}), "file exists");
  for (const char* name : {"", "..", "../x", "a/b"}) {
    expect_error(daemon->make_group(name, {}), "cannot be the name");
    expect_error(daemon->make_job_group(name, {}), "cannot be the name");
  }
  expect_equal(Member(*job, [] { return 0; }).wait(), 0);
}

Test(lifetime, a_job_group_keeps_four_descriptors) {
  auto daemon = must(claim_group());
  Limits limits{.memory_bytes = 16 * kMiB, .tasks = 4, .millicpus = 500};
  auto first = must(daemon->make_job_group("first", limits));
  size_t before = must(list_directory(AT_FDCWD, "/proc/self/fd")).size();
  auto second = must(daemon->make_job_group("second", limits));
  expect_equal(must(list_directory(AT_FDCWD, "/proc/self/fd")).size() - before, 4U);
}

Test(lifetime, a_writepid_file_is_known_by_the_limits_that_it_would_displace) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {}));
  int memory = 0;
  int tasks = 0;
  for (const std::string& path : directories_of(*job)) {
    Displaced lost = must(displaced_by(must(open_file(path + "/cgroup.procs", O_WRONLY)).get()));
    expect_true(lost.is_cgroup_file, path);
    expect_equal(lost.tasks, exists(path + "/pids.max"));
    memory += lost.memory;
    tasks += lost.tasks;
  }
  expect_equal(memory, 1);
  expect_equal(tasks, 1);
  Fd other = must(open_file("/dev/null", O_WRONLY));
  expect_true(!must(displaced_by(other.get())).is_cgroup_file, "/dev/null is no cgroup");
}

}  // namespace brood::test
