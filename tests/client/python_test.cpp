// The Python package. The cases themselves are in *_cases.py, a class for each test here.
// BROOD_TEST_PYTHON names another interpreter, for both the caller and the zygote.

#include <cstdlib>

#include "tests/support/site.h"

namespace brood::test {
namespace {

void run_cases(const std::string& name, const std::string& file = "python_cases.py") {
  const char* chosen = getenv("BROOD_TEST_PYTHON");
  std::string python = chosen != nullptr ? chosen : kPython;
  Site site;
  site.serve(fmt::format(
      "zygote py python {}\n  preload json pickle {}\ntenant one\n  jobs 1\n  queue 0\n", python,
      site.write("preloaded.py", "def double(n): return 2 * n\n")));
  std::string source = BROOD_SOURCE_DIR;
  Words env = {"PYTHONPATH=" + source + "/shim/client/python", "BROOD_SOCKET=" + site.socket(),
               "LANG=C.UTF-8"};
  Finished cases =
      Command({python, "-B", "-W", "error", source + "/tests/client/" + file, name}, env).finish();
  expect_true(cases.code == 0 && cases.err.ends_with("\nOK\n"), cases.err);
}

}  // namespace

Test(python, run_behaves_as_subprocess_run_does) { run_cases("Run"); }
Test(python, jobs_overlap_under_asyncio) { run_cases("Async"); }
Test(python, tenants_and_their_zygotes_come_and_go) { run_cases("Tenants"); }
Test(python, the_executor_runs_what_main_defines) { run_cases("Calls"); }
Test(python, the_executor_sends_a_typed_script) { run_cases("Typed", "typed_cases.py"); }
Test(python, a_hostile_result_cannot_harm_the_caller) { run_cases("HostileResults"); }

}  // namespace brood::test
