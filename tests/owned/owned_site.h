// A daemon whose tenant `a` owns the zygote `app`.
#pragma once

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {

inline const Words kApp = {"--zygote", "app", "--tenant", "a"};
inline const std::string kParent = fmt::format("zygote py python {}\npreload json\n", kPython);

// The ways in which the zygote can come to be.
inline const Words kOrigins = {fmt::format("zygote app python {}\n", kPython),
                               kParent + "zygote app python\nparent py\n"};

class OwnedSite : public Site {
 public:
  // `more` goes on with the zygote's section.
  void serve_app(const std::string& code, const std::string& more = "",
                 const std::string& origin = kOrigins[0]) {
    write("app.py", code);
    serve(origin + "owner a\npreload ./app.py\n" + more);
  }

  Job app(const std::string& code, const Words& flags = {}) const {
    return run({"-c", code}, kApp + flags);
  }

  // A member of the first of a tenant's zygotes.
  std::string about(const std::string& member, const std::string& tenant = "a") const {
    return connect()
        .ask(fmt::format(R"({{"op":"zygotes","tenant":"{}"}})", tenant))
        .text("zygotes/0/" + member);
  }

  void await_state(const std::string& state, const std::string& tenant = "a") const {
    wait_for([&] { return about("state", tenant) == state; }, "the zygote to be " + state);
  }

  pid_t zygote(const std::string& name = "app") const {
    return static_cast<pid_t>(zygote_figure(name, "pid"));
  }

  void expect_others_served() const { run({"echo", "b"}, {"--tenant", "b"}).prints("b\n"); }
};

inline std::string proc_file(pid_t pid, const std::string& name) {
  return must(read_file(fmt::format("/proc/{}/{}", pid, name)));
}

}  // namespace brood::test
