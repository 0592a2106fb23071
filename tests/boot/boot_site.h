// A Site with the operator's boot commands, and files that services leave behind.
#pragma once

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {

class BootSite : public Site {
 public:
  // The output of a command that must succeed, less its last newline.
  std::string ok(const Words& arguments) const {
    Finished done = brood(arguments);
    expect_true(done.code == 0, "brood " + join(arguments, " ") + ": " + done.err + log());
    return std::string(trim(done.out));
  }

  void refuses(const Words& arguments, std::string_view naming) const {
    Finished done = brood(arguments);
    expect_equal(done.code, 125);
    expect_contains(done.err, naming);
  }

  void reload(const std::string& config) const {
    write("site.rc", config);
    ok({"reload"});
  }

  std::string property(const std::string& name) const {
    return connect().ask(R"({"op":"getprop"})").text("properties/" + name);
  }

  void await_property(const std::string& name, const std::string& value) const {
    wait_for([&] { return property(name) == value; }, name + " to be " + value);
  }

  void await_log(const std::string& part) const {
    wait_for([&] { return log().find(part) != std::string::npos; }, "the log to say " + part);
  }

  // The file, once it has at least this many whole lines.
  std::string await_lines(const std::string& name, size_t count = 1) const {
    std::string text;
    auto is_long_enough = [&] {
      text = read_file(path(name)).value_or("");
      return split(text, '\n').size() > count;
    };
    wait_for(is_long_enough, fmt::format("{} lines in {}", count, name));
    return text;
  }

  // A service's member in status(), or "" if it has none.
  std::string service_member(const std::string& name, const std::string& member) const {
    Message now = status();
    for (size_t i = 0; i < now.size("services"); ++i) {
      std::string service = fmt::format("services/{}/", i);
      if (now.text(service + "name") == name) return now.text(service + member);
    }
    return "";
  }

  // Waits until the service runs as another process than `old`.
  pid_t await_service(const std::string& name, pid_t old = 0) const {
    pid_t pid = 0;
    auto runs = [&] {
      pid = to_number<pid_t>(service_member(name, "pid")).value_or(old);
      return pid != old && service_member(name, "state") == "running";
    };
    wait_for(runs, "service " + name);
    return pid;
  }

  pid_t zygote_pid(const std::string& name) const {
    return static_cast<pid_t>(zygote_figure(name, "pid"));
  }

  pid_t await_zygote(const std::string& name, pid_t old) const {
    auto is_back = [&] {
      return zygote_pid(name) != old && property("init.svc." + name) == "running";
    };
    wait_for(is_back, "zygote " + name);
    return zygote_pid(name);
  }

  Job py(const std::string& zygote, const std::string& code, const Words& flags = {}) const {
    return run({"-c", code}, Words{"--zygote", zygote} + flags);
  }
};

inline std::string proc_file(pid_t pid, const std::string& name) {
  return must(read_file(fmt::format("/proc/{}/{}", pid, name)));
}

inline pid_t pid_in(std::string_view text) { return to_number<pid_t>(trim(text)).value_or(0); }

inline void await_death(pid_t pid) {
  expect_true(pid > 1, "there is a pid");
  wait_for([&] { return !is_running(pid); }, fmt::format("process {} to die", pid));
}

// A module whose `token` tells one preloading from another.
constexpr const char* kTokenModule = "import os\ntoken = os.urandom(8).hex()\n";
constexpr const char* kPrintToken = "import model; print(model.token)";
inline const std::string kTokenZygote = "zygote py python /usr/bin/python3\n  preload ./model.py\n";

}  // namespace brood::test
