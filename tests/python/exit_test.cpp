// How a Python job ends, compared with the interpreter itself.

#include <cstring>

#include "tests/python/comparison.h"

namespace brood::test {
namespace {

Test(python_exit, errors_and_exits_give_the_interpreters_words_and_status) {
  Comparison site;
  site.write("work/fails.py",
             "import atexit\natexit.register(lambda: print('__file__' in globals()))\n"
             "import os; os.dup2(1, 2); print('first')\n1 / 0\n");
  site.write("work/syntax.py", "def f(:\n");
  site.write("work/latin.py", "# \xe9\nprint(1)\n");
  site.write("work/declared.py", "# coding: latin-1\nprint('\xe9' is 1)\n");
  site.preload("logging");
  site.same_code({
      "raise SystemExit",
      "exit(3)",
      "exit(256 + 7)",
      "exit(-1)",
      "exit(True)",
      "exit('words')",
      "exit((1, 2))",
      "import sys; sys.stderr = None; exit('words')",
      "def f(): raise ValueError('x') from KeyError()\nf()",
      "import os; os.dup2(1, 2); print('second'); 1 / 0",
      "def f(:",
      " x = 1",
      "print(1 is 1)",
      "# coding: latin-1\nprint('é')",
      "raise KeyboardInterrupt",
      "class Stop(KeyboardInterrupt): pass\nraise Stop",
      "import sys; sys.excepthook = lambda *error: print(error[:2], sys._getframe().f_back); 1 / 0",
      "import sys; sys.excepthook = lambda *error: exit(9); 1 / 0",
      "import sys; sys.excepthook = lambda *error: [][0]; 1 / 0",
      "import os; os.dup2(os.open('/dev/full', os.O_WRONLY), 1); print('lost')",
      "import os; print('lost'); os.close(1)",
      "import sys; print('kept'); sys.stdout.close()",
  });
  site.warm("exit(2 ** 70)").ends("exit", 255);  // of which 3.12 alone says something
  site.same({{{"/work/fails.py"}},
             {{"/work/syntax.py"}},
             {{"/work/latin.py"}},
             {{"/work/declared.py"}},
             {{"-"}, {}, "def f(:"},
             {{"/work/empty"}}});
}

Test(python_exit, threads_and_exit_handlers_finish_in_order) {
  Comparison site;
  site.install("farewell", R"(
import atexit, tempfile, weakref
atexit.register(print, "preloaded handler")
class Thing: pass
thing = Thing()
weakref.finalize(thing, print, "preloaded finalizer")
)");
  site.preload("farewell concurrent.futures.thread");
  site.same_code({
      R"(
import farewell, atexit, concurrent.futures, threading, time, weakref
atexit.register(print, "handler"); atexit.register(lambda: 1 / 0); atexit.register(exit, 4)
weakref.finalize(time, print, "finalizer")
concurrent.futures.ThreadPoolExecutor().submit(lambda: (time.sleep(0.05), print("future")))
threading.Thread(target=lambda: (threading.main_thread().join(), print("thread"))).start()
exit(3))",
      R"(
import farewell, threading, time
threading.Thread(target=time.sleep, args=[600], daemon=True).start()
class Last:
    def __del__(self): print("deleted")
last = Last())",
      R"(
import farewell, sys, threading, time
def write():
    with open("/dev/null", "w") as file:
        started.set()
        while True: file.write("x" * 10000)
started = threading.Event()
threading.Thread(target=write, daemon=True).start()
started.wait()
farewell.out = open(1, "w", closefd=False); farewell.out.write("kept"))",
      R"(
import farewell, os, sys
child = os.fork()
print("both" if child == 0 else os.wait()[1])
sys.exit(5))",
  });
}

constexpr const char* kNoisy = R"(
import keeper, sys
class Noisy:
    def __init__(self, name): self.name = name
    def __del__(self, print=print): print(self.name, sys.is_finalizing())
def generate():
    try: yield
    finally: print("finally")
)";

Test(python_exit, objects_are_finalized_wherever_they_are_kept) {
  Comparison site;
  site.install("keeper", R"(
kept = []
class Journal(list):
    def __del__(self): self and print(*self)
journal = Journal()
)");
  site.install("late", "import __main__; noisy = __main__.Noisy('in a module')");
  site.preload("keeper");
  Words programs;
  for (const char* code : {
           "a = Noisy('a'); _b = Noisy('b'); c = Noisy('c'); c.cycle = c",
           "g = generate(); next(g)",
           "keeper.kept.append(Noisy('kept'))",
           "keeper.g = generate(); next(keeper.g)",
           "keeper.callback = generate; a = Noisy('behind a function')",
           "import late",
           "def f(local): 1 / 0\nf(Noisy('in a traceback'))",
           "keeper.journal.append('written by a preloaded object')",
           "import weakref; a = {1}; r = weakref.ref(a, lambda _: print('callback')); del a",
           "import ctypes; ctypes.CDLL(None).printf(b'from C')",
           "import io; sys.stdout = io.TextIOWrapper(sys.stdout.buffer); print('wrapped')",
           R"(
import logging.handlers as h
h.logging.root.addHandler(h.MemoryHandler(9, target=h.logging.StreamHandler()))
h.logging.warning("logged"))",
       }) {
    programs.push_back(std::string(kNoisy) + code);
  }
  site.same_code(programs);
}

// A child writes and runs off the end. Its parent shows what came of that.
Test(python_exit, unclosed_files_are_complete) {
  Comparison site;
  site.install("keeper", "");
  site.preload("keeper csv gzip sqlite3 tempfile zipfile");
  Words programs;
  for (const char* make : {
           "f = open('out', 'w'); f.write('text')",
           "f = csv.writer(open('out', 'w')); f.writerow([1, 2])",
           "f = gzip.GzipFile('out', 'w', mtime=0); f.write(b'text')",
           "f = zipfile.ZipFile('out', 'w'); f.writestr(zipfile.ZipInfo('a'), 'text')",
           R"(f = sqlite3.connect('db'); f.execute('create table t(a)')
    f.execute('insert into t values(1)'))",
           "f = tempfile.NamedTemporaryFile(), tempfile.TemporaryDirectory()",
       }) {
    for (const char* keep : {"pass", "f = [f]; f.append(f)", "keeper.f = f; del f"}) {
      // There the interpreter itself loses the end of the file, and a job does not.
      bool is_gzip_in_cycle = strstr(make, "gzip") != nullptr && strstr(keep, "append") != nullptr;
      if (is_gzip_in_cycle && site.is_at_least(12)) continue;
      programs.push_back(fmt::format(R"(
import keeper, csv, gzip, os, sqlite3, tempfile, zipfile
if os.fork() == 0:
    {}
    {}
else:
    os.wait()
    print([(name, name == "out" and open(name, "rb").read()) for name in sorted(os.listdir())])
)",
                                     make, keep));
    }
  }
  site.same_code(programs);
}

Test(python_exit, a_daemon_thread_or_a_freeze_loses_no_file) {
  Comparison site;
  site.install("late", "out = open(1, 'w', closefd=False); out.write('kept')");
  site.preload("threading");
  site.same_code({R"(
import late, threading
def wait(): threading.Event().wait()
threading.Thread(target=wait, daemon=True).start())"});
  site.warm(
          "import gc, os\ndef f(): pass\nout = open(os.dup(1), 'w'); out.write('kept'); "
          "gc.freeze()")
      .prints("kept");
}

Test(python_exit, preloaded_c_libraries_end_in_order_where_the_job_may_need_it) {
  Comparison site;
  site.plugin("work/liblog.so", R"(#include <stdio.h>
static const char* last = "nothing";
void note(const char* text) { last = text; }
__attribute__((destructor)) static void write_out(void) { puts(last); })");
  site.write("work/app.c", R"(void note(const char* text);
__attribute__((destructor)) static void end(void) { note("the last words"); })");
  shell(
      fmt::format("cd {} && cc -shared -fPIC liblog.so.c -Wl,-soname,liblog.so -o liblog.so && "
                  "cc -shared -fPIC app.c -L. -llog -o libapp.so",
                  site.path("work")));
  site.install("logged", R"(import ctypes, os
log = ctypes.CDLL(("/" if os.path.exists("/work/app.c") else "") + "work/liblog.so"))");
  site.preload("logged");
  site.same_code({"from logged import *; ctypes.CDLL('/work/libapp.so')",
                  "from logged import *; os.open('/dev/null', os.O_RDONLY)",
                  "from logged import *; ctypes.CDLL(None).exit(3)"});
}

Test(python_exit, the_exit_handlers_of_c_libraries_run) {
  Comparison site;
  site.plugin("work/libbye.so", R"(
#include <stdio.h>
#include <stdlib.h>
static void handler(void) { puts("handler"); }
void arm(void) { atexit(handler); }
__attribute__((destructor)) static void destructor(void) { puts("destructor"); })");
  site.preload("ctypes");
  site.same_code({"import ctypes; ctypes.CDLL('/work/libbye.so').arm()"});
}

}  // namespace
}  // namespace brood::test
