// A scratch folder with at most one daemon in it, driven through the built `brood` program.
#pragma once

#include <csignal>
#include <string>

#include "tests/support/command.h"
#include "tests/support/expect.h"
#include "tests/support/message.h"
#include "tests/support/temp_dir.h"

namespace brood::test {

constexpr const char* kPython = "/usr/bin/python3";

// What `brood run` did.
struct Job : Finished {
  Message report;

  // Succeeded, with exactly this on stdout.
  void prints(std::string_view wanted, const char* file = __builtin_FILE(),
              int line = __builtin_LINE()) const;
  void ends(std::string_view verdict, int exit_code, const char* file = __builtin_FILE(),
            int line = __builtin_LINE()) const;
  // Brood refused or failed, with a message that has `naming` in it, and the payload never ran.
  void refused(std::string_view naming, const char* file = __builtin_FILE(),
               int line = __builtin_LINE()) const;
};

class Site : public TempDir {
 public:
  Site() = default;
  ~Site();

  // Compiles C source. A plugin is a shared library; a program links the zygote library.
  std::string plugin(const std::string& name, const std::string& source) const;
  std::string program(const std::string& name, const std::string& source) const;

  // Puts another command in place of `brood`. It must end in an exec, so that the pid stays.
  void start_brood_by(Words command) { brood_ = std::move(command); }

  // Starts a daemon and waits until it is ready. Without one, jobs are one-shot.
  void serve(const std::string& config = "", const Words& flags = {});
  // Starts a daemon that must fail, and returns its log.
  std::string serve_fails(const std::string& config);
  // Returns the daemon's exit status.
  int stop(int signal = SIGTERM);
  pid_t daemon() const { return daemon_; }
  std::string log() const;
  std::string socket() const { return path("brood.sock"); }

  Command start_brood(const Words& arguments) const;
  Finished brood(const Words& arguments) const { return start_brood(arguments).finish(); }
  Job run(const Words& argv, const Words& flags = {}, std::string_view input = "") const;
  Job sh(const std::string& script, const Words& flags = {}) const;
  // Python code, by the exec zygote.
  Job python(const std::string& code, const Words& flags = {}) const;
  Command start(const Words& argv, const Words& flags = {}) const;

  Client connect() const;
  Client connect_as(uid_t uid) const;
  Message status() const;
  // The member of a zygote in status(), such as "pid" or "spares".
  int64_t zygote_figure(const std::string& zygote, const std::string& member) const;
  // The /proc/PID/cgroup of a new job, as the host reads it.
  std::string cgroups_of_a_job(const Words& flags = {}) const;
  bool shares_a_builders_memory(pid_t keeper) const;

 private:
  void launch(const std::string& config, const Words& flags);
  Words environment() const;

  Words brood_ = {built("bin/brood")};
  pid_t daemon_ = 0;
  bool has_served_ = false;
};

}  // namespace brood::test
