#include "tests/bench/child_zygote_memory.h"

#include "tests/bench/measure.h"

namespace brood::bench {
namespace {

// `second` is how the second zygote comes by what the first preloads.
double pss_of_pair(std::string_view second) {
  test::Site site;
  site.serve(
      fmt::format("zygote base python {0}\n  pool 0\n  preload numpy pandas\n"
                  "zygote more python {0}\n  pool 0\n  {1}\n  preload email.parser sqlite3\n",
                  test::kPython, second));
  auto pid = [&](const char* name) { return static_cast<pid_t>(site.zygote_figure(name, "pid")); };
  return pss_of({pid("base"), pid("more")});
}

}  // namespace

ChildZygoteMemory measure_child_zygote_memory() {
  return {pss_of_pair("parent base"), pss_of_pair("preload numpy pandas")};
}

}  // namespace brood::bench
