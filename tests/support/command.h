// Runs programs as a user would, and waits for things to happen.
#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"

namespace brood::test {

using Words = std::vector<std::string>;
Words operator+(Words first, const Words& second);

struct Finished {
  int code = 0;  // as a shell has it: 128+N for signal N
  std::string out;
  std::string err;
};

// A child with pipes for stdio. Destroying it kills it.
class Command {
 public:
  // Looks argv[0] up in PATH. `env` adds to a small, fixed environment.
  explicit Command(Words argv, const Words& env = {});
  Command(Command&& other) noexcept;
  ~Command();

  pid_t pid() const { return pid_; }
  void signal(int number) const;
  void write(std::string_view input) const;
  // The next line of its stdout, without the newline.
  std::string read_line();
  // Sends `input`, closes its stdin, and collects the rest.
  Finished finish(std::string_view input = "");

 private:
  pid_t pid_ = 0;
  Fd in_;
  Fd out_;
  Fd err_;
  std::string unread_;
};

// The output of a shell script on the host, which must succeed.
std::string shell(const std::string& script);

// Fails the test if `condition` does not come true. The wait is long, and proves nothing of speed.
void wait_for(const std::function<bool()>& condition, std::string_view what,
              const char* file = __builtin_FILE(), int line = __builtin_LINE());

// False for a zombie.
bool is_running(pid_t pid);
std::string cgroups_of(pid_t pid);
std::vector<pid_t> children_of(pid_t parent);
std::vector<pid_t> children_named(pid_t parent, const std::string& name);
std::vector<pid_t> descendants_of(pid_t root);
// Whether any descendant is in a pid namespace beneath its own.
bool has_sandboxes(pid_t daemon);

// A path in the build tree, such as "bin/brood".
std::string built(std::string_view path);

}  // namespace brood::test
