#include "tests/python/comparison.h"

namespace brood::test {

// 3.12 and 3.13 count their recursions through C, whatever the size of the stack.
Test(python_stack, every_thread_may_recurse_as_deep_as_the_jobs_rlimit_allows) {
  Comparison site;
  site.preload("json");
  site.warm(R"(
import functools, sys, threading
sys.setrecursionlimit(10**6)
def dive():
    depth = functools.cache(lambda n: n and 1 + depth(n - 1))
    print(depth(100 if (3, 12) <= sys.version_info < (3, 14) else 60000) > 0)
dive()
threading.Thread(target=dive).start())",
            {"--rlimit", "stack=128M"})
      .prints("True\nTrue\n");
}

}  // namespace brood::test
