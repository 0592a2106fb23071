// How a Python job starts, compared with the interpreter itself.

#include "tests/python/comparison.h"

namespace brood::test {
namespace {

constexpr const char* kShowStart = R"(
import os, site, sys, time
print(sys.argv, getattr(sys, "orig_argv", None), sys.path, sys.executable, sys.prefix)
print(sys.flags, sys.warnoptions, sys._xoptions, sys.dont_write_bytecode, __debug__)
print([(k, type(v).__name__ if k in ("__loader__", "__spec__") else v)
       for k, v in list(globals().items()) if k.startswith("__")])
print(sorted(os.environ.items()), time.tzname, site.USER_SITE, site.ENABLE_USER_SITE)
for stream in sys.stdin, sys.stdout, sys.stderr:
    print(stream, stream.buffer, stream.errors, stream.line_buffering, stream.write_through,
          stream.isatty(), stream.seekable())
import traceback, warnings
print(warnings.filters, [frame[:3] for frame in traceback.extract_stack()])
def dive(depth):
    try:
        return dive(depth + 1)
    except RecursionError:
        return depth
print(dive(0), sys.exc_info(), hasattr(sys, "last_value"), sys.excepthook, os.listdir("/proc/self/fd"))
)";

Case with(const Words& flags, const Words& env = {}) {
  return {flags + Words{"-c", kShowStart, "a"}, env};
}

Test(python_start, code_modules_files_folders_and_stdin_run_as_in_the_interpreter) {
  Comparison site;
  site.write("work/app/__main__.py", kShowStart);
  site.write("work/show.py", kShowStart);
  site.install("installed", kShowStart);
  shell(fmt::format("cd {} && ln -s app/__main__.py link.py && {} -m zipapp app", site.path("work"),
                    kPython));
  site.preload("json.tool", {}, "  workdir /work");
  site.same({
      {{"-c", kShowStart, "-x", "", "é \xff"}},
      {{std::string("-c") + kShowStart}},
      {{"-m", "show", "-c"}},
      {{"-minstalled"}},
      {{"-m", "app"}},
      {{"-m", "missing"}},
      {{"-m", "json.tool"}, {}, "[1]"},
      {{"show.py", "a"}},
      {{"--", "/work/../work/show.py"}},
      {{"link.py"}},
      {{"app", "a"}},
      {{"app.pyz", "a"}},
      {{"."}},
      {{"-", "a"}, {}, kShowStart},
      {{}, {}, kShowStart},
      {{"-c", "print(input(), list(open(0)))"}, {}, "a\nb\n"},
  });
  site.same({{{"missing.py"}}, {{"/dev/stdin"}, {}, "print(1)"}, {{"-c"}}, {{"-c", "'\xff'"}}},
            Comparison::kCold);
}

Test(python_start, common_flags_and_variables_apply_warm) {
  Comparison site;
  site.write("work/lib/mine.py", "");
  site.preload("logging");
  site.same({
      with({"-u"}),
      with({"-B", "-q"}),
      with({"-uBEs"}, {"PYTHONOPTIMIZE=1"}),
      with({"-I"}, {"PYTHONPATH=/work/lib"}),
      with({"-Werror::UserWarning", "-W", "ignore", "-Wnonsense"}, {"PYTHONWARNINGS=once,module"}),
      with({}, {"PYTHONUNBUFFERED=yes", "PYTHONDONTWRITEBYTECODE=1", "PYTHONNOUSERSITE=0"}),
      with({},
           {"PYTHONHASHSEED=random", "PYTHONOPTIMIZE=0", "PYTHON_VERSION=3", "PYTHONSTARTUP=a"}),
      with({}, {"PYTHONIOENCODING=latin1"}),
      with({}, {"PYTHONIOENCODING=:replace"}),
      with({}, {"PYTHONPATH=/work/lib:relative::/work/lib/"}),
      with({}, {"TZ=EST5EDT", "HOME=/work", "LC_ALL=C.UTF-8", "PYTHONHOME=", "ODD=\xff=é"}),
  });
}

Test(python_start, other_flags_and_variables_start_the_interpreter_anew) {
  Comparison site;
  site.write("work/lib/sitecustomize.py", "print('customized')");
  site.preload("logging");
  site.same(
      {
          with({"-O"}),
          with({"-uOO"}),
          with({"-S"}),
          with({"-X", "utf8"}),
          with({"-bb"}),
          {{"-V"}},
          {{"--version"}},
          {{"-Z"}},
          {{"-c", "print(hash('a'))"}, {"PYTHONHASHSEED=7"}},
          with({}, {"PYTHONPATH=/work/lib"}),
          with({}, {"LANG=C"}),
          with({}, {"LC_ALL=POSIX"}),
      },
      Comparison::kCold);
}

Test(python_start, a_cold_job_is_told_why) {
  Comparison site;
  site.preload("");
  auto reason = [&](const Words& argv, const Words& flags = {}) {
    Job job = site.run(argv, flags + Words{"--zygote", "py"});
    expect_equal(job.report.text("preloaded"), "false");
    return job.report.text("cold_reason");
  };
  expect_contains(reason({"-uO", "-c", ""}), "reads -O only as it starts");
  expect_contains(reason({"-X", "\"odd\"\n", "-c", ""}), R"(-X "odd"\x0a only)");
  expect_contains(reason({"-c", ""}, {"--env", "PYTHONHASHSEED=1"}), "PYTHONHASHSEED is read only");
  expect_contains(reason({"-c", ""}, {"--env", "LANG=C"}), "locale");
  expect_contains(reason({"-O", "-c", ""}, {"--seccomp", "strict"}), "-O");
  expect_contains(reason({"missing.py"}), "cannot be opened");
  expect_contains(site.run({"true"}).report.text("cold_reason"), "exec zygote");
  std::string report = site.warm("").report.text();
  expect_contains(report, R"("preloaded":true)");
  expect_equal(report.find("cold_reason"), std::string::npos);
}

Test(python_start, no_code_of_the_jobs_runs_while_it_holds_a_descriptor_to_brood) {
  Comparison site;
  site.write("work/stringprep.py",
             "import os; os.write(2, b'%d' % len(os.listdir('/proc/self/fd')))");
  site.preload("", {}, "  env PYTHONPATH=/work");
  Job job = site.warm("import os; os.write(1, b'ran')", {"--env", "PYTHONIOENCODING=idna"});
  job.prints("ran");
  expect_equal(job.err, "");
}

Test(python_start, indented_code_is_taken_as_the_interpreter_takes_it) {
  Comparison site;
  site.preload("");
  site.same_code({"\nprint(1)\n", "\n  if 1:\n\n    print('''a\n   \n   b''')\n  1 / 0\n ",
                  "\tprint(1)\n print(2)", " ", "\n\nprint('''\n \n''')"});
}

Test(python_start, newer_interpreters_features_work) {
  Comparison site;
  site.install("eager", "import json");
  site.preload("eager", {}, "  env PYTHON_LAZY_IMPORTS=all");
  site.same_code({"import sys, csv; print('csv' in sys.modules, csv.QUOTE_ALL)"});
  if (!site.is_at_least(14)) return;
  std::string code = R"py(
from concurrent import interpreters
other = interpreters.create()
other.exec("import sys; print(sys.argv, sys.orig_argv, sys.path, flush=True)")
other.close())py";
  site.same({{{"-c", code, "'é\xff"}}});
}

Test(python_start, the_operators_flags_and_variables_hold_for_jobs) {
  Comparison site;
  site.preload("logging", {"-uO", "-W", "ignore"}, "  env LANG=C PYTHONHASHSEED=3");
  site.same({with({}), with({"-B"}), {{"-c", "print(hash('a'))"}}});
  site.same({with({"-O"}), with({"-E"}), with({"-Werror"})}, Comparison::kCold);
}

Test(python_start, a_job_sees_nothing_of_the_bootstrap) {
  Comparison site;
  site.preload("");
  site.same_code({R"(
import sys, witness
print([name for name in (*sys.modules, *sys.path_importer_cache) if "brood_python" in name or "libexec" in name])
print([name for name in ("ctypes", "gc", "runpy", "typing", "__future__") if name in sys.modules])
)"});
}

Test(python_start, a_jobs_own_modules_win_over_preloaded_ones) {
  Comparison site;
  site.write("work/main.py", "import csv, json.mine, random, os; print(csv.a, random.a, os.sep)");
  site.write("work/csv.py", "a = 1");
  site.write("work/random.py", "a = 2");
  site.write("work/json/__init__.py", "");
  site.write("work/json/mine.py", "");
  site.write("work/decimal/notes.txt", "");
  shell(fmt::format(
      "cd {0} && cp main.py __main__.py && {1} -m zipapp . -o ../a.pyz && mv ../a.pyz .",
      site.path("work"), kPython));
  site.preload("csv json random decimal");
  site.same(
      {{{"/work/main.py"}}, {{"/work/a.pyz"}}, {{"-c", "import main"}, {"PYTHONPATH=/work"}}});
}

Test(python_start, streams_that_preloads_hold_reach_the_jobs_descriptors) {
  Comparison site;
  site.install("holder", R"(
import io, logging, sys
from sys import argv, stdout
logging.basicConfig(stream=sys.stdout, format="%(message)s")
own = open(2, "w", closefd=False)
)");
  site.preload("holder");
  std::string code = R"(
import holder, logging, os
print("a"); holder.stdout.write("b\n"); os.write(1, b"c\n"); logging.error("d"); print(holder.argv)
holder.own.write("unflushed")
)";
  site.same({{{"-c", code, "x"}}, {{"-uc", code}}});
}

Test(python_start, a_buffer_that_a_preload_holds_is_flushed) {
  Comparison site;
  site.install("holder", "import sys; write = sys.stdout.buffer.write");
  site.preload("holder");
  std::string code = "import holder, os; holder.write(b'a'); os.write(1, b'b')";
  site.same({{{"-c", code}}});
  site.same({{{"-uc", code}}}, Comparison::kCold);
}

Test(python_start, signals_are_set_up_as_in_the_interpreter) {
  Comparison site;
  site.preload("signal");
  site.same_code({
      "import signal; print([signal.getsignal(n) for n in range(1, 32)])",
      "print([line for line in open('/proc/self/status') if line[:6] in ('SigBlk', 'SigIgn')])",
      "import os; r, w = os.pipe(); os.close(r); os.write(w, b'x')",
      "import signal\ntry: signal.raise_signal(2)\nexcept KeyboardInterrupt: print('caught')",
  });
}

Test(python_start, other_interpreters_can_be_started) {
  Comparison site;
  site.write("work/pools.py", R"(
import concurrent.futures, multiprocessing, subprocess, sys
def square(n): return n * n
if __name__ == "__main__":
    for method in "fork", "spawn", "forkserver":
        with multiprocessing.get_context(method).Pool(1) as pool:
            print(pool.map(square, [2, 3]), flush=True)
    print(concurrent.futures.ProcessPoolExecutor(1).submit(square, 4).result(), flush=True)
    subprocess.run([sys.executable, "-c", 'import sys; print(sys.prefix)'])
)");
  site.preload("multiprocessing.pool concurrent.futures.process");
  site.same({{{"/work/pools.py"}}});
}

}  // namespace
}  // namespace brood::test
