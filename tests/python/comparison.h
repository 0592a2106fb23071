// Runs a job twice in the same kind of sandbox: by a Python zygote, and by the interpreter itself.
#pragma once

#include <string>
#include <vector>

#include "tests/support/site.h"

namespace brood::test {

struct Case {
  Words arguments;
  Words env = {};
  std::string input = {};
};

// Both use one virtualenv, and see the site's folder "work" as /work.
// BROOD_TEST_PYTHON names another interpreter to make it from, which must lie in PREFIX/bin.
class Comparison : public Site {
 public:
  enum Start : uint8_t { kWarm, kCold };

  Comparison();

  // Puts a module into the virtualenv.
  void install(const std::string& module, const std::string& source) const;
  // Starts the zygote `py`.
  void preload(const std::string& entries, const Words& interpreter_flags = {},
               const std::string& other_lines = "");

  // Expects the same stdout, stderr and ending, and that the zygote's job started in this way.
  void same(const std::vector<Case>& cases, Start start = kWarm) const;
  // The same, for code that -c runs.
  void same_code(const Words& programs) const;

  // Whether the interpreter is this Python 3.x or a later one.
  bool is_at_least(int minor_version) const;

  Job warm(const std::string& code, const Words& flags = {}) const;

 private:
  std::string base_;
  std::string packages_;
  Words command_;
};

}  // namespace brood::test
