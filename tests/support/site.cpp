#include "tests/support/site.h"

#include <linux/kcmp.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>

#include "base/files.h"
#include "base/process.h"
#include "base/sockets.h"

namespace brood::test {
namespace {

std::string describe(const Job& job) {
  return fmt::format("exit {}, stdout [{}], stderr [{}], report {}", job.code, job.out, job.err,
                     job.report.text());
}

}  // namespace

void Job::prints(std::string_view wanted, const char* file, int line) const {
  if (code == 0 && out == wanted) return;
  fail_test(file, line, fmt::format("wanted [{}], got {}", wanted, describe(*this)));
}

void Job::ends(std::string_view verdict, int exit_code, const char* file, int line) const {
  if (report.text("verdict") == verdict && code == exit_code) return;
  fail_test(file, line, fmt::format("wanted {} {}, got {}", verdict, exit_code, describe(*this)));
}

void Job::refused(std::string_view naming, const char* file, int line) const {
  if (code == 125 && out.empty() && err.find(naming) != std::string::npos) return;
  fail_test(file, line,
            fmt::format("wanted a refusal naming [{}], got {}", naming, describe(*this)));
}

Site::~Site() {
  if (daemon_ == 0) return;
  kill(daemon_, SIGTERM);
  kill(daemon_, SIGINT);  // a second signal: do not wait for jobs
  waitpid(daemon_, nullptr, 0);
}

std::string Site::plugin(const std::string& name, const std::string& source) const {
  shell(fmt::format("cc -shared -fPIC -pthread -fstack-protector-all -I'{}' '{}' -o '{}'",
                    built("include"), write(name + ".c", source), path(name)));
  return path(name);
}

std::string Site::program(const std::string& name, const std::string& source) const {
  shell(
      fmt::format("cc -pthread -fstack-protector-all -I'{0}' '{1}' -o '{2}' -L'{3}' "
                  "-Wl,-rpath,'{3}' -lbrood-zygote",
                  built("include"), write(name + ".c", source), path(name), built("lib")));
  return path(name);
}

Words Site::environment() const {
  Words env = {"BROOD_STATE=" + path("state"), "HOST_ONLY=1"};
  if (has_served_) env.push_back("BROOD_SOCKET=" + socket());
  if (const char* runtime = getenv("XDG_RUNTIME_DIR")) {
    env.push_back(fmt::format("XDG_RUNTIME_DIR={}", runtime));
  }
  return env;
}

void Site::launch(const std::string& config, const Words& flags) {
  has_served_ = true;
  Fd log = must(open_file(path("log"), O_WRONLY | O_CREAT | O_TRUNC | O_APPEND, 0600));
  daemon_ = must(spawn({.argv = brood_ + Words{"serve", write("site.rc", config)} + flags,
                        .env = environment() + Words{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"},
                        .fds = {-1, log.get(), log.get()}}));
}

void Site::serve(const std::string& config, const Words& flags) {
  launch(config, flags);
  wait_for([this] { return !is_running(daemon_) || brood({"status"}).code == 0; }, "the daemon");
  expect_true(is_running(daemon_), "the daemon started: " + log());
}

std::string Site::serve_fails(const std::string& config) {
  launch(config, {});
  wait_for([this] { return !is_running(daemon_) || brood({"status"}).code == 0; }, "the daemon");
  expect_true(stop() != 0, "the daemon failed: " + log());
  return log();
}

int Site::stop(int signal) {
  expect_true(daemon_ != 0, "there is a daemon to stop");
  kill(daemon_, signal);
  wait_for([this] { return !is_running(daemon_); }, "the daemon to stop");
  int status = 0;
  waitpid(std::exchange(daemon_, 0), &status, 0);
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

std::string Site::log() const { return must(read_file(path("log"))); }

Command Site::start_brood(const Words& arguments) const {
  return Command(brood_ + arguments, environment());
}

Command Site::start(const Words& argv, const Words& flags) const {
  return start_brood(Words{"run"} + flags + Words{"--"} + argv);
}

Job Site::run(const Words& argv, const Words& flags, std::string_view input) const {
  std::string report = path("report.json");
  unlink(report.c_str());
  Finished finished = start(argv, Words{"--report", report} + flags).finish(input);
  std::string saved = read_file(report).value_or("");
  return {finished, Message(saved.empty() ? "{}" : saved)};
}

Job Site::sh(const std::string& script, const Words& flags) const {
  return run({"sh", "-c", script}, flags);
}

Job Site::python(const std::string& code, const Words& flags) const {
  return run({kPython, "-c", code}, flags);
}

std::string Site::cgroups_of_a_job(const Words& flags) const {
  Command job = start({"sh", "-c", "echo up; cat"}, flags);
  job.read_line();
  std::string lines =
      cgroups_of(static_cast<pid_t>(connect().ask(R"({"op":"ps"})").number("jobs/0/pid")));
  expect_equal(job.finish().code, 0);
  return lines;
}

Client Site::connect() const { return Client(must(connect_unix(socket()))); }

Client Site::connect_as(uid_t uid) const {
  // The raw call changes this thread alone.
  uid_t own = geteuid();
  expect_equal(syscall(SYS_setresuid, -1, uid, -1), 0);
  Result<Fd> connected = connect_unix(socket());
  expect_equal(syscall(SYS_setresuid, -1, own, -1), 0);
  return Client(must(std::move(connected)));
}

Message Site::status() const { return connect().ask(R"({"op":"status"})"); }

int64_t Site::zygote_figure(const std::string& zygote, const std::string& member) const {
  Message now = status();
  for (size_t i = 0; i < now.size("zygotes"); ++i) {
    if (now.text(fmt::format("zygotes/{}/name", i)) != zygote) continue;
    return now.number(fmt::format("zygotes/{}/{}", i, member));
  }
  fail_test(__FILE__, __LINE__, "no zygote " + zygote);
}

bool Site::shares_a_builders_memory(pid_t keeper) const {
  return std::ranges::any_of(children_named(daemon_, "brood-builder"), [keeper](pid_t builder) {
    return must(check(syscall(SYS_kcmp, keeper, builder, KCMP_VM, 0, 0), "kcmp")) == 0;
  });
}

}  // namespace brood::test
