// Threads that a preload leaves: which are refused, and that no job has one that is unconfined.

#include "base/text.h"
#include "tests/zygote/plugin_site.h"

namespace brood::test {
namespace {

const std::string kSleeper = R"(
int brood_preload(void) { pthread_t t; return pthread_create(&t, 0, idle, NAME); }
)";
const std::string kPoller = "#define NAME \"poller\"\n" + kSleeper;
const std::string kCountsThreads = R"(
int brood_main(int argc, char** argv) { show("/proc/self/status", "Threads"); return 0; }
)";

// Like scipy's pool, which stops for a fork and starts again on both sides of it.
const std::string kRestartingPool = R"(
static pthread_t thread;
static sem_t quit;
static int spares;
static void* work(void* unused) { sem_wait(&quit); return 0; }
static void start(void) { if (pthread_create(&thread, 0, work, 0)) abort(); }
static void stop(void) { sem_post(&quit); pthread_join(thread, 0); }
int brood_preload(void) { sem_init(&quit, 0, 0); start(); return pthread_atfork(stop, start, start); }
void brood_in_spare(void) { ++spares; }
int brood_main(int argc, char** argv) {
  fflush(0);
  system("cat /proc/$PPID/task/*/status | grep -E '^(Uid|Cap...|NoNewPrivs|Seccomp):' | sort | uniq -c |"
         "awk '{ print $1 }' | uniq; grep -h CapPrm /proc/$PPID/task/*/status");
  stop();
  printf("%d", spares);
  return 0;
})";
constexpr std::string_view kPoolIsConfined =
    "2\nCapPrm:\t0000000000000000\nCapPrm:\t0000000000000000\n1";

Test(clean_zygote, an_unknown_thread_is_refused_with_its_library_and_a_remedy) {
  Site site;
  std::string log = refusal_of(site, kPoller);
  expect_contains(log, "site.rc:2: zygote z: preload " + site.path("p.so") +
                           ": thread 'poller' is still running in p.so");
  expect_contains(log, "leave-threads");
  expect_contains(
      refusal_of(site,
                 R"(void brood_in_spare(void) { pthread_t t; pthread_create(&t, 0, idle, "x"); })"),
      "started a thread in the spare");
}

Test(clean_zygote, a_thread_that_the_cpp_runtime_started_is_put_down_to_its_caller) {
  Site site;
  site.write("pool.cpp", R"(#include <thread>
#include <unistd.h>
extern "C" int brood_preload() { std::thread([] { for (;;) pause(); }).detach(); return 0; })");
  shell(fmt::format("cd {} && c++ -shared -fPIC pool.cpp -o p.so", site.path()));
  expect_contains(site.serve_fails(kConfig), "is still running in p.so");
}

Test(clean_zygote, a_thread_that_the_fork_handlers_stop_is_fine) {
  Site site;
  serve_plugin(site, kCountsThreads + R"(
static pthread_t thread;
static void start(void) { if (pthread_create(&thread, 0, idle, "x")) abort(); }
static void stop(void) { pthread_cancel(thread); pthread_join(thread, 0); }
int brood_preload(void) { start(); return pthread_atfork(stop, start, 0); })");
  for (int i = 0; i < 5; ++i) site.run({"p.so"}, kZygote).prints("Threads:\t1\n");
}

Test(clean_zygote, a_sleeping_thread_that_is_known_to_be_harmless_is_left_behind) {
  Site site;
  serve_plugin(site, "#define NAME \"jemalloc_bg_thd\"\n" + kSleeper + kCountsThreads);
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).prints("Threads:\t1\n");
  expect_equal(shell(fmt::format("grep Threads /proc/{}/status", site.zygote_figure("z", "pid"))),
               "Threads:\t1\n");
}

Test(clean_zygote, leave_threads_accepts_a_thread_only_while_it_sleeps) {
  Site site;
  expect_contains(refusal_of(site, R"(
static void* spin(void* unused) { for (time_t end = time(0) + 100; time(0) < end;) {} return 0; }
int brood_preload(void) { pthread_t t; return pthread_create(&t, 0, spin, 0); })",
                             "leave-threads"),
                  "in p.so, and it never sleeps");
  serve_plugin(site, kCountsThreads + R"(
static void* poll_often(void* unused) { for (;;) usleep(4000); }
int brood_preload(void) { pthread_t t; return pthread_create(&t, 0, poll_often, 0); })",
               "leave-threads");
  site.run({"p.so"}, kZygote).prints("Threads:\t1\n");
}

Test(clean_zygote, an_openmp_pool_is_stopped_and_starts_again_in_the_job) {
  Site site;
  site.write("p.c", R"(#include <stdio.h>
static int count(void) {
  int threads = 0;
#pragma omp parallel num_threads(3) reduction(+ : threads)
  ++threads;
  return threads;
}
int brood_preload(void) { return count() != 3; }
int brood_main(int argc, char** argv) { return printf("%d", count()) < 0; })");
  shell(fmt::format("cd {} && cc -shared -fPIC -fopenmp p.c -o p.so", site.path()));
  site.serve(kConfig);
  site.run({"p.so"}, kZygote + Words{"--timeout", "60s"}).prints("3");
}

Test(clean_zygote, threads_that_a_fork_handler_starts_wait_until_the_job_is_confined) {
  Site site;
  serve_plugin(site, kRestartingPool);
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).prints(kPoolIsConfined);
}

Test(clean_zygote, a_library_that_came_before_broods_cannot_make_jobs_share_through_its_handler) {
  Site site;
  auto preload_first = [&](const std::string& handler) {
    return "leave-threads\nenv LD_PRELOAD=" + site.plugin("first.so", kHeaders + R"(
char* made;
static void in_child(void) { pthread_t t; )" + handler + R"(; }
__attribute__((constructor)) static void load(void) { pthread_atfork(0, 0, in_child); })");
  };
  std::string plugin = kPoller + R"(
extern char* made;
int brood_main(int argc, char** argv) { return ++*made; })";
  expect_contains(refusal_of(site, plugin, preload_first("pthread_create(&t, 0, idle, \"x\")")),
                  "loaded before Brood's starts a thread");
  serve_plugin(site, plugin, preload_first("made = mmap(0, 1, 3, MAP_SHARED | MAP_ANON, -1, 0)"));
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).ends("exit", 1);
}

Test(clean_zygote, a_fork_handler_that_hangs_is_refused) {
  Site site;
  expect_contains(refusal_of(site, R"(
static void hang(void) { sleep(100); }
int brood_preload(void) { return pthread_atfork(0, 0, hang); })"),
                  "fork handler hangs");
}

Test(successor, has_child_zygotes_and_services_and_is_restarted_like_any_zygote) {
  Site site;
  site.plugin("more.so", kHeaders + kPoller);
  site.plugin("say.so", kHeaders + R"(
int brood_main(int argc, char** argv) { show("/proc/self/status", "Threads"); fflush(0); return pause(); })");
  serve_plugin(site, kRestartingPool,
               fmt::format(R"(
zygote child native
  parent z
  leave-threads
  preload ./more.so
service say {}
  zygote z
on init
  start say
)",
                           site.path("say.so")));
  wait_for([&] { return site.log().find("Threads:\t2") != std::string::npos; }, "the service");
  site.run({"p.so"}, {"--zygote", "child"}).prints(kPoolIsConfined);

  auto child = static_cast<pid_t>(site.zygote_figure("child", "pid"));
  kill(static_cast<pid_t>(site.zygote_figure("z", "pid")), SIGKILL);
  wait_for([&] { return !is_running(child); }, "the child to follow its parent");
  wait_for(
      [&] {
        return site.run({"p.so"}, {"--zygote", "child"}).out == kPoolIsConfined;
      },
      "both to start again");

  auto zygote = static_cast<pid_t>(site.zygote_figure("z", "pid"));
  site.stop(SIGKILL);
  wait_for([&] { return !is_running(zygote); }, "the zygote to follow its daemon");
}

}  // namespace
}  // namespace brood::test
