// The threads, pools and locks that Python preloads leave.

#include "base/text.h"
#include "tests/python/comparison.h"

namespace brood::test {
namespace {

constexpr const char* kWatcher = R"(
import threading
def watch(): threading.Event().wait()
def start():
    global thread
    thread = threading.Thread(target=watch, name="watching", daemon=True)
    thread.start()
start()
)";

constexpr const char* kCountThreads = R"(
import os, threading
print(threading.active_count(), len(os.listdir("/proc/self/task"))))";

Test(python_threads, a_refusal_names_the_thread_and_its_package) {
  Comparison site;
  site.install("watcher", kWatcher);
  site.install("app", "import watcher");
  site.install("raw",
               "import _thread, time\ndef wait(): time.sleep(600)\n"
               "_thread.start_new_thread(wait, ()); time.sleep(0.1)");
  auto refusal = [&](const char* entry) {
    return site.serve_fails(
        fmt::format("zygote py python {}\npreload {} json", site.path("venv/bin/python"), entry));
  };
  expect_contains(refusal("app"), "preload app: thread 'watching' is still running in watcher");
  expect_contains(refusal("raw"), "preload raw: thread 'unnamed' is still running in raw");
}

Test(python_threads, leave_threads_leaves_them_behind_also_for_a_child_zygote) {
  Comparison site;
  site.install("watcher", kWatcher);
  site.install("other", kWatcher);
  site.serve(
      fmt::format("zygote py python {}\n preload watcher\n leave-threads\n"
                  "zygote child python\n parent py\n preload other",
                  site.path("venv/bin/python")));
  site.warm(kCountThreads).prints("1 1\n");
  site.run({"-c", kCountThreads}, {"--zygote", "child"}).prints("1 1\n");
}

Test(python_threads, a_library_that_starts_its_thread_again_in_a_fork_needs_no_config) {
  Comparison site;
  site.install("watcher",
               std::string(kWatcher) + "import os; os.register_at_fork(after_in_child=start)");
  site.preload("watcher");
  site.warm(kCountThreads).prints("2 2\n");
}

Test(python_threads, fork_hooks_can_stop_a_thread_and_start_it_in_the_job) {
  Comparison site;
  site.install("worker", R"(
import os, threading
def start():
    global thread, stop
    stop = threading.Event()
    thread = threading.Thread(target=stop.wait, daemon=True)
    thread.start()
def in_child():
    global log
    log = open("/tmp/log", "w")
    start()
start()
os.register_at_fork(before=lambda: stop.set(), after_in_parent=start, after_in_child=in_child)
)");
  site.preload("worker");
  for (int i = 0; i < 4; ++i) {
    site.warm("import worker; print(worker.thread.is_alive(), worker.log.write('x'))")
        .prints("True 1\n");
  }
}

Test(python_threads, a_thread_pool_that_the_preload_used_works_in_jobs) {
  Comparison site;
  site.install("pooled", R"(
import asyncio, concurrent.futures, time
pool = concurrent.futures.ThreadPoolExecutor(2)
def work(): return list(pool.map(abs, [-1, -2, -3])), asyncio.run(asyncio.to_thread(abs, -4))
work()
late = pool.submit(time.sleep, 0.2)
)");
  site.preload("pooled");
  site.same_code({"import pooled; print(pooled.work(), pooled.late.result())"});
}

Test(python_threads, a_loop_a_queue_and_an_unused_process_pool_work_in_jobs) {
  Comparison site;
  site.install("made", R"(
import asyncio, concurrent.futures, multiprocessing
asyncio.set_event_loop(loop := asyncio.new_event_loop())
def wait(): return loop.run_until_complete(asyncio.to_thread(abs, -1))
wait()
queue, pool = multiprocessing.Queue(), concurrent.futures.ProcessPoolExecutor(1)
)");
  site.preload("made");
  std::string code = R"(
from made import *
print(wait(), asyncio.get_event_loop() is loop, queue.empty(), pool.submit(abs, -2).result())
queue.put(3); print(queue.get()); queue.put("for nobody"))";
  for (int i = 0; i < 2; ++i) site.warm(code).prints("1 True True 2\n3\n");
  expect_equal(site.log().find("arning"), std::string::npos);
}

Test(python_threads, a_process_pool_that_is_still_open_is_refused) {
  Comparison site;
  site.install("pooled",
               "import multiprocessing; pool = multiprocessing.get_context('fork').Pool(1)");
  expect_contains(site.serve_fails(fmt::format("zygote py python {}\npreload pooled",
                                               site.path("venv/bin/python"))),
                  "is still running in multiprocessing");
}

Test(python_threads, process_pools_and_locks_that_the_preload_used_work_in_jobs) {
  Comparison site;
  site.install("release", "def release(lock): lock.release()");
  site.install("pooled", R"(
import concurrent.futures, multiprocessing, release
contexts = [multiprocessing.get_context(method) for method in ("fork", "spawn", "forkserver")]
locks = [context.Semaphore() for context in contexts]
def work():
    for context, lock in zip(contexts, locks):
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            yield pool.submit(abs, -1).result(), lock.acquire(False)
        process = context.Process(target=release.release, args=[lock])
        process.start(); process.join()
        yield lock.get_value()
list(work())
)");
  site.preload("pooled");
  for (int i = 0; i < 2; ++i) {
    Job job = site.warm("import pooled; print(*pooled.work()); pooled.locks[0].acquire()");
    job.prints("(1, True) 1 (1, True) 1 (1, True) 1\n");
    expect_equal(job.err, "");
  }
  expect_equal(site.log().find("arning"), std::string::npos);
}

Test(python_threads, a_suspended_coroutine_goes_on_under_the_jobs_own_stack_canary) {
  Comparison site;
  // It goes by greenlet's name, which is how Brood knows to look for such frames.
  site.plugin("work/_greenlet.so", R"(
#include <stdlib.h>
#include <ucontext.h>
static ucontext_t caller, coroutine;
static int steps;
static void pause_here(void) { ++steps; swapcontext(&coroutine, &caller); }
static void count(void) { pause_here(); ++steps; }
int resume(void) { swapcontext(&caller, &coroutine); return steps; }
int begin(void) {
  getcontext(&coroutine);
  coroutine.uc_stack = (stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
  coroutine.uc_link = &caller;
  makecontext(&coroutine, count, 0);
  return resume();
})");
  site.install("suspended",
               "import ctypes; library = ctypes.CDLL('work/_greenlet.so'); library.begin()");
  site.preload("suspended");
  site.warm("import suspended; print(suspended.library.resume())").prints("2\n");
}

Test(python_threads, a_pool_that_a_native_fork_handler_starts_leaves_the_job_as_it_should_be) {
  Comparison site;
  site.plugin("work/libpool.so", R"(
#include <pthread.h>
#include <unistd.h>
static void* idle(void* unused) { for (;;) pause(); }
static void start(void) { pthread_t t; pthread_create(&t, 0, idle, 0); }
__attribute__((constructor)) static void load(void) { start(); pthread_atfork(0, 0, start); })");
  site.install("pooled", R"(
import ctypes, os, random
ctypes.CDLL(("/work" if os.path.exists("/work/libpool.so") else "./work") + "/libpool.so")
dice = random.Random())");
  site.preload("pooled");
  site.same({{{"-c", R"(import pooled, os, signal, sys, time
print(os.listdir("/proc/self/fd"), len(os.listdir("/proc/self/task")), time.tzname, input(),
      signal.getsignal(2), sys.argv))",
               "a"},
              {"TZ=EST5"},
              "line\n"}});
  site.same({{{"-O", "-c", "print(__debug__)"}}}, Comparison::kCold);
  std::string code = "import pooled; print(pooled.dice.random())";
  expect_true(site.warm(code).out != site.warm(code).out, "the jobs drew different numbers");
}

}  // namespace
}  // namespace brood::test
