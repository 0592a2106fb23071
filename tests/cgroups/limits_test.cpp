// Limits and figures, which must be the same on v1 and on v2.
#include <sched.h>
#include <sys/epoll.h>

#include <csignal>

#include "base/files.h"
#include "cgroups/cpu_list.h"
#include "tests/cgroups/member.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

using namespace cgroups;
using namespace std::chrono_literals;

constexpr int kKilled = 128 + SIGKILL;

int hog() { return touch_memory(64 * kMiB); }

int count_cpus() {
  cpu_set_t cpus;
  return sched_getaffinity(0, sizeof cpus, &cpus) == 0 ? CPU_COUNT(&cpus) : 0;
}

std::string one_cpu() { return fmt::format("{}", sched_getcpu()); }

// Asks the kernel, since a loaded machine makes any job slow.
bool was_throttled(const JobGroup& job, const std::string& relative) {
  for (const std::string& path : directories_of(job)) {
    std::string figures = read_file(path + relative + "/cpu.stat").value_or("");
    if (figures.find("nr_throttled") == std::string::npos) continue;
    return figures.find("nr_throttled 0\n") == std::string::npos;
  }
  return false;
}

// Works until the group at `relative` has been throttled, or for long enough that it must have
// been.
bool gets_throttled(const JobGroup& job, const std::string& relative) {
  for (int round = 0; round < 50 && !was_throttled(job, relative); ++round) {
    expect_equal(Member(job, [] { return burn_cpu(20ms); }).wait(), 0);
  }
  return was_throttled(job, relative);
}

}  // namespace

Test(limits, a_job_over_its_memory_is_killed_counted_and_announced) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {.memory_bytes = 16 * kMiB}));
  Fd watch = must(job->watch_memory());
  Fd poller(epoll_create1(EPOLL_CLOEXEC));
  epoll_event event{.events = EPOLLIN | EPOLLPRI | EPOLLET};
  must(check(epoll_ctl(poller.get(), EPOLL_CTL_ADD, watch.get(), &event), "watch"));
  epoll_wait(poller.get(), &event, 1, 0);  // v2 fires once as it is added
  expect_equal(must(job->usage()).oom_kills, 0U);
  expect_equal(epoll_wait(poller.get(), &event, 1, 0), 0);

  expect_equal(Member(*job, hog).wait(), kKilled);
  expect_equal(epoll_wait(poller.get(), &event, 1, 60'000), 1);
  Usage usage = must(job->usage());
  expect_true(usage.oom_kills > 0, "the kill is counted");
  expect_true(usage.peak_is_sampled || usage.memory_peak_bytes > 15 * kMiB, "it reached the limit");
}

Test(limits, a_kill_under_a_ceiling_is_counted_for_the_victim_alone) {
  auto daemon = must(claim_group());
  auto tenant = must(daemon->make_group("tenant", {.memory_bytes = 24 * kMiB}));
  auto greedy = must(tenant->make_job_group("greedy", {.memory_bytes = 512 * kMiB}));
  auto quiet = must(tenant->make_job_group("quiet", {}));
  expect_equal(Member(*quiet, [] { return 0; }).wait(), 0);
  expect_equal(Member(*greedy, hog).wait(), kKilled);
  expect_true(must(greedy->usage()).oom_kills > 0, "the kill is counted");
  expect_equal(must(quiet->usage()).oom_kills, 0U);
}

Test(limits, a_memory_limit_leaves_no_room_in_swap) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {.memory_bytes = 16 * kMiB}));
  bool denied = false;
  for (const std::string& path : directories_of(*job)) {
    denied |= read_file(path + "/../memory.swap.max") == "0\n";
    if (!exists(path + "/memory.swappiness")) continue;
    denied = read_file(path + "/memory.swappiness") == "0\n";
    for (const char* file : {"/memory.memsw.limit_in_bytes", "/memory.kmem.tcp.limit_in_bytes"}) {
      if (exists(path + file)) expect_equal(must(read_file(path + file)), "16777216\n");
    }
  }
  expect_true(denied, "swap is off");
}

Test(limits, usage_outlasts_the_processes_and_starts_from_nothing) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {}));
  expect_equal(must(job->usage()).cpu.count(), 0);
  expect_equal(Member(*job, [] { return touch_memory(8 * kMiB) + burn_cpu(50ms); }).wait(), 0);
  Usage usage = must(job->usage());
  expect_true(usage.cpu >= 40ms && usage.cpu < 40s, "CPU time has the right unit");
  expect_true(usage.peak_is_sampled || usage.memory_peak_bytes >= 8 * kMiB, "the peak is kept");
  expect_true(usage.memory_peak_bytes < 32 * kMiB, "the peak is the job's own");
  expect_equal(usage.tasks, 0U);

  Member sleeper(*job, sleep_forever);
  expect_equal(must(job->usage()).tasks, 1U);
  expect_equal(must(daemon->tasks()), 1U);
}

Test(limits, forks_stop_at_the_tighter_of_the_limit_and_the_ceiling) {
  auto daemon = must(claim_group());
  auto tenant = must(daemon->make_group("tenant", {.tasks = 6}));
  expect_equal(Member(*must(tenant->make_job_group("a", {.tasks = 3})), count_forks).wait(), 2);
  expect_equal(
      Member(*must(tenant->make_job_group("b", {.tasks = 1ULL << 40})), count_forks).wait(), 5);
}

Test(limits, a_cpu_share_throttles_however_small_it_is) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {.millicpus = 1}));
  expect_true(must(job->change_limits({.millicpus = 50})), "it changes in place");
  expect_true(gets_throttled(*job, ""), "the job is throttled");
  expect_error(daemon->make_job_group("none", {.millicpus = 0}), "at least 0.001");
}

Test(limits, a_cpu_ceiling_binds_jobs_that_ask_for_more_or_for_nothing) {
  auto daemon = must(claim_group());
  for (const Limits& limits : {Limits{.millicpus = 1500}, Limits{}}) {
    auto tenant = must(daemon->make_group("tenant", {.millicpus = 50}));
    auto team = must(tenant->make_group("team", limits));
    expect_true(gets_throttled(*must(team->make_job_group("job", limits)), "/../.."), "throttled");
  }
}

Test(limits, a_cpuset_pins_a_job_and_so_does_its_ceiling) {
  auto daemon = must(claim_group());
  std::string cpu = one_cpu();
  expect_equal(Member(*must(daemon->make_job_group("a", {.cpuset = cpu})), count_cpus).wait(), 1);
  auto tenant = must(daemon->make_group("tenant", {.cpuset = cpu}));
  expect_equal(Member(*must(tenant->make_job_group("b", {})), count_cpus).wait(), 1);
  expect_error(tenant->make_job_group("c", {.cpuset = cpu + ",8000"}), "may use only the CPUs");
}

Test(limits, cpu_lists_are_read_as_the_kernel_writes_them) {
  expect_equal(format_cpu_list(must(parse_cpu_list("5,0-1,2,8191\n"))), "0-2,5,8191");
  for (const char* bad : {"", "1-", "2-1", "1-2-3", "a", "1,,2", "8192"}) {
    expect_error(parse_cpu_list(bad), "not a list of CPUs");
  }
}

Test(limits, limits_rise_fall_and_lift_around_a_parked_process) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {.memory_bytes = 32 * kMiB, .tasks = 2}));
  Member parked(*job, sleep_forever);
  expect_true(must(job->change_limits({.memory_bytes = 16 * kMiB, .tasks = 5})), "they fall");
  expect_equal(Member(*job, count_forks).wait(), 3);
  expect_true(must(job->change_limits({.memory_bytes = 128 * kMiB})), "they rise");
  expect_equal(Member(*job, count_forks).wait(), 20);
  expect_equal(Member(*job, hog).wait(), 0);
  expect_true(must(job->change_limits({})), "they lift");
  expect_true(!must(job->change_limits({.memory_bytes = 4096})), "it holds more than that");
  expect_equal(must(job->usage()).oom_kills, 0U);
}

Test(limits, a_change_that_fails_half_way_is_not_taken_for_the_old_limits) {
  auto daemon = must(claim_group());
  Limits old{.memory_bytes = 16 * kMiB, .cpuset = one_cpu()};
  auto job = must(daemon->make_job_group("job", old));
  expect_error(job->change_limits({.memory_bytes = 512 * kMiB, .cpuset = "8000"}), "cpuset 8000");
  expect_true(!must(job->change_limits(old)), "it asks for a new group");
}

Test(limits, a_limit_that_is_added_later_holds_or_asks_for_a_new_group) {
  auto daemon = must(claim_group());
  auto job = must(daemon->make_job_group("job", {}));
  Limits limits{.memory_bytes = 16 * kMiB, .cpuset = one_cpu()};
  if (!must(job->change_limits(limits))) job = must(daemon->make_job_group("new", limits));
  expect_equal(Member(*job, count_cpus).wait(), 1);
  expect_equal(Member(*job, hog).wait(), kKilled);
}

}  // namespace brood::test
