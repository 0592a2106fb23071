// What a Python zygote loads, what it refuses, and what its jobs must not inherit.

#include <sys/stat.h>

#include <set>

#include "base/text.h"
#include "tests/python/comparison.h"

namespace brood::test {
namespace {

const Words kPy = {"--zygote", "py"};

std::string zygote(const std::string& entries) {
  return fmt::format("zygote py python {}\n  preload json\n  preload {}\n", kPython, entries);
}

Test(python_preload, files_and_their_siblings_are_shown_but_not_their_folder) {
  Site site;
  site.write("app/secret", "");
  site.write("app/helper.py", "def fail():\n    raise ValueError('from the helper')\n");
  site.write("app/package/__init__.py", "");
  site.write("app/package/lazy.py", "value = 7\n");
  site.write("app/model.py", "import helper, package\ndef double(n): return 2 * n\n");
  shell("chmod 777 " + site.path("app"));
  site.serve(zygote("./app/model.py"));
  site.run({"-c", R"(
import model, multiprocessing, os, package.lazy
print(sorted(os.listdir(os.path.dirname(model.__file__))), package.lazy.value)
print(multiprocessing.get_context("spawn").Pool(1).map(model.double, [4])))"},
           kPy)
      .prints("['helper.py', 'model.py', 'package'] 7\n[8]\n");
  site.run({"-O", "-c", "import model; print(model.double(1), __debug__)"}, kPy)
      .prints("2 False\n");
  expect_contains(site.run({"-c", "import helper; helper.fail()"}, kPy).err,
                  "raise ValueError('from the helper')");
  expect_equal(shell("find " + site.path("app") + " -name '*.pyc'"), "");
}

Test(python_preload, a_virtualenv_may_lie_in_a_private_folder) {
  Comparison site;
  site.install("early", "value = 1");
  site.install("late", "value = 2");
  chmod(site.path().c_str(), 0700);
  site.preload("early");
  site.warm(R"(
import sys, subprocess
print("early" in sys.modules, __import__("late").value, flush=True)
subprocess.run([sys.executable, "-c", 'import early; print(early.value)']))")
      .prints("True 2\n1\n");
}

Test(python_preload, preloads_have_no_effective_capability) {
  Site site;
  site.write("look.py", "status = open('/proc/self/status').read()");
  site.serve(zygote("./look.py"));
  expect_contains(site.run({"-c", "import look; print(look.status)"}, kPy).out,
                  "CapEff:\t0000000000000000");
}

Test(python_preload, the_gaps_that_preloading_left_in_the_heap_are_not_for_a_job_to_use) {
  Site site;
  site.write("gaps.py", R"(
import ctypes
class Figures(ctypes.Structure):
    _fields_ = [("all", ctypes.c_size_t * 10)]
mallinfo2 = ctypes.CDLL(None).mallinfo2
mallinfo2.restype = Figures
def count(): return mallinfo2().all[1]
kept = [bytes(size) for size in range(600, 5600)][::2]
made = count())");
  site.serve(zygote("./gaps.py"));
  site.run({"-c", "import gaps; print(gaps.made > 1000, gaps.count() < 100)"}, kPy)
      .prints("True True\n");
}

Test(python_preload, a_bad_entry_is_named_with_its_cause) {
  Site site;
  site.write("raises.py", "import json\n\njson.loads('{')\n");
  site.write("syntax.py", "\ndef f(:\n");
  site.write("exits.py", "raise SystemExit(0)\n");
  site.write("json.py", "");
  site.write("notes.txt", "");
  site.write("threads.py",
             "import threading, time\n"
             "threading.Thread(target=time.sleep, args=[600], name='ticker').start()\n");
  std::pair<const char*, std::string> entries[] = {
      {"no_such_module", "ModuleNotFoundError: No module named 'no_such_module'"},
      {"./missing.py", "missing.py: no such file or directory"},
      {"./raises.py", site.path("raises.py:3: JSONDecodeError: Expecting")},
      {"./syntax.py", site.path("syntax.py:2: SyntaxError: ")},
      {"./exits.py", site.path("exits.py:1: SystemExit: 0")},
      {"./json.py", "another module named 'json' is loaded already"},
      {"./notes.txt", "not a Python file or package"},
      {"./threads.py csv", "threads.py: thread 'ticker' is still running"},
  };
  for (const auto& [entry, cause] : entries) {
    std::string log = site.serve_fails(zygote(entry));
    std::string_view last_line = split(trim(log), '\n').back();
    expect_contains(last_line, "site.rc:3: zygote py: preload ");
    expect_contains(last_line, cause);
    expect_equal(log.find("Traceback"), std::string::npos);
  }
}

Test(python_preload, only_generators_with_an_explicit_seed_repeat) {
  Site site;
  site.write("dice.py", R"(
import multiprocessing, numpy.random as np, random, tempfile, uuid
unseeded = random.Random(), np.default_rng(), np.RandomState(), random, np
seeded = random.Random(1), np.default_rng(2 ** 127 + 1), np.RandomState(1)
unseeded[2].normal()
tempfile.mktemp(), uuid.uuid4()
)");
  site.serve(zygote("./dice.py"));
  std::set<std::string> fresh;
  std::set<std::string> repeated;
  for (int i = 0; i < 3; ++i) {
    Job job = site.run({"-c", R"(
from dice import *
print(unseeded[2].normal(), *(each.random() for each in unseeded), tempfile.mktemp(), uuid.uuid4(),
      multiprocessing.current_process().authkey.hex())
print([each.random() for each in seeded]))"},
                       kPy);
    job.ends("ok", 0);
    std::vector<std::string_view> lines = split(job.out, '\n');
    for (std::string_view word : split(lines[0], ' ')) fresh.emplace(word);
    repeated.emplace(lines[1]);
  }
  expect_equal(fresh.size(), 3U * 9);
  expect_equal(repeated.size(), 1U);
}

Test(python_preload, cached_facts_and_buffered_output_stay_in_the_zygote) {
  Comparison site;
  site.install("facts", R"(
import multiprocessing, os, platform, signal, sys, tempfile, threading
platform.node(), tempfile.gettempdir()
os.environ["SET_BY_PRELOAD"] = "1"
signal.signal(signal.SIGTERM, print)
sys.stdout.write("from the zygote")
)");
  site.preload("facts");
  site.warm(R"(
from facts import *
print(platform.node(), tempfile.gettempdir(), multiprocessing.process.ORIGINAL_DIR,
      threading.main_thread().native_id == os.getpid(), "SET_BY_PRELOAD" in os.environ,
      signal.getsignal(signal.SIGTERM) == signal.SIG_DFL))",
            {"--env", "TMPDIR=/dev/shm"})
      .prints("brood /dev/shm /tmp True False True\n");
  expect_contains(site.log(), "from the zygote");
}

Test(python_preload, objects_left_open_never_touch_the_jobs_files) {
  Comparison site;
  site.write("open/data", "data");
  shell("chmod 777 " + site.path("open"));
  site.install("leaky", fmt::format(R"(
import atexit, mmap, os, select, shutil, socket, sqlite3, tempfile
os.chdir("{}")
class Raw:
    def __init__(self): self.fd = os.open("data", os.O_RDONLY)
    def __del__(self, close=os.close): close(self.fd)
log = open("log", "w")
log.write("once")
things = [socket.socket(), select.epoll(), sqlite3.connect("db"), open("data"), Raw(),
          tempfile.NamedTemporaryFile(dir="."), tempfile.TemporaryDirectory(dir=".")]
things.append(mmap.mmap(things[3].fileno(), 0, access=mmap.ACCESS_READ))
atexit.register(shutil.rmtree, tempfile.mkdtemp(dir="."))
memory = sqlite3.connect(":memory:")
)",
                                    site.path("open")));
  site.preload("leaky");
  Job job = site.warm(R"(
import gc, leaky, os
files = [open(f"/tmp/{n}", "w+") for n in range(30)]
print(leaky.things[-1][:], leaky.log.closed, leaky.memory.execute("select 1").fetchall())
del leaky.things, leaky.log
gc.collect()
print({(file.write("x"), file.seek(0), file.read()) for file in files}))");
  job.prints("b'data' True [(1,)]\n{(1, 0, 'x')}\n");
  expect_equal(job.err, "");
  expect_equal(shell("cat " + site.path("open/log")), "once");
  for (const std::string& name : {site.path("open/log"), "the database " + site.path("open/db"),
                                  std::string("socket:["), std::string("anon_inode:[eventpoll]")}) {
    expect_contains(site.log(), "warning: jobs will find " + name);
  }
}

Test(python_preload, a_file_that_is_open_for_reading_stays_so_if_the_job_can_see_it) {
  Comparison site;
  site.write("hidden", "");
  site.install("reader", fmt::format(R"(
shown, hidden = open(__file__, "rb", 0), open("{}")
shown.read(3))",
                                     site.path("hidden")));
  site.preload("reader");
  for (int i = 0; i < 2; ++i) {
    site.warm("from reader import *; print(shown.read(3), hidden.closed)").prints("b'own' True\n");
  }
  expect_contains(site.log(), "preload reader: warning: jobs will find " + site.path("hidden"));
}

Test(python_preload, a_database_that_is_open_for_reading_stays_so_if_the_job_can_see_it) {
  Comparison site;
  shell(fmt::format(
      R"sh(cd {} && {} -c "import sqlite3; sqlite3.connect('work/db').execute('create table t as select 7')" && cp work/db db)sh",
      site.path(), kPython));
  site.install("tables", R"(
import sqlite3
shown, hidden = (sqlite3.connect(f"file:{name}?mode=ro", uri=True) for name in ("work/db", "db")))");
  site.preload("tables", {}, fmt::format("  bind {0}:{0}", site.path("work")));
  Job job = site.warm(R"(from tables import *
print(*shown.execute("select * from t")); hidden.execute("select 1"))");
  expect_equal(job.out, "(7,)\n");
  expect_contains(job.err, "closed database");
}

Test(python_preload, the_time_zone_that_a_preload_set_stays) {
  Comparison site;
  site.install("zoned", "import os, time; os.environ['TZ'] = 'JST-9'; time.tzset()");
  site.preload("zoned");
  std::string code = R"py(import zoned, os, time
print(time.tzname, time.localtime(0).tm_hour, flush=True); os.system("date -d @0"))py";
  site.same({{{"-c", code}}, {{"-c", code}, {"TZ=UTC"}}});
}

Test(python_preload, sqlite_has_other_random_numbers_in_each_job) {
  Comparison site;
  site.install("database", R"py(
import sqlite3
def draw(): return sqlite3.connect(":memory:").execute("select random()").fetchone()
draw())py");
  site.preload("database");
  std::string code = "import database; print(database.draw())";
  expect_contains(site.warm(code).out, ",)");
  expect_true(site.warm(code).out != site.warm(code).out, "the jobs drew different numbers");
}

Test(python_preload, an_object_that_only_calls_itself_a_module_is_no_obstacle) {
  Comparison site;
  site.install("odd", R"(
import sys, types
class Library:
    __slots__ = ()
    __class__ = types.ModuleType
sys.modules["odd.lib"] = Library()
)");
  site.preload("odd");
  site.warm("import sys; print('odd.lib' in sys.modules)").prints("True\n");
}

Test(python_preload, no_ending_charges_the_preload_to_the_job) {
  Comparison site;
  site.install("large", "words = {str(n): [n] for n in range(500_000)}");
  site.preload("large sqlite3");
  for (const char* code : {
           "import sqlite3; large.db = sqlite3.connect('db')",
           "large.file = open('out', 'w')",
           "large.steps = (n for n in [1, 2]); next(large.steps)",
           "import threading as t; t.Thread(target=t.Event().wait, daemon=True).start()",
       }) {
    site.warm(std::string("import large; ") + code, {"--memory", "32M"}).ends("ok", 0);
  }
}

// Finalizing would write to most of the preloaded pages.
Test(python_preload, an_ordinary_job_ends_without_finalizing_the_interpreter) {
  Site site;
  site.write("probe.py", R"(
import ctypes, pandas
ctypes.pythonapi.Py_AtExit(ctypes.CDLL(None).abort)
)");
  site.serve(zygote("./probe.py"));
  site.run({"-c", R"(
import pandas, sys
with open("table", "w") as file:
    pandas.DataFrame({"a": [1, 2]}).to_csv(file)
def total(): return pandas.read_csv("table").a.sum()
print(total())
sys.exit(0))"},
           kPy)
      .prints("3\n");
}

}  // namespace
}  // namespace brood::test
