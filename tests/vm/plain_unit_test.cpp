// The daemon in units that were not written for it. Only the VM lane runs these, as root.
#include <cstdlib>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// A transient service whose shell script starts the daemon, as "$@".
class PlainUnit : public Site {
 public:
  PlainUnit(const std::string& script, const Words& flags) {
    shell("chmod 777 " + path());
    Words daemon = {built("bin/brood"), "serve", "--socket", socket(), "--state", path("state")};
    Words start = {"systemd-run", "--unit=" + name_, "-p", "StandardError=file:" + path("said")};
    expect_equal(Command(start + flags + Words{"sh", "-c", script, "-"} + daemon).finish().code, 0);
    wait_for([&] { return ask("status").code == 0; }, "the daemon");
    pid = static_cast<pid_t>(std::stol(Message(ask("status --json").out).text("pid")));
  }
  ~PlainUnit() { Command({"systemctl", "stop", name_}).finish(); }

  // As the daemon's owner.
  Finished ask(const std::string& words) const {
    return Command({"sh", "-c",
                    fmt::format("setpriv --reuid $(stat -c %u {0}) env BROOD_SOCKET={0} {1} {2}",
                                socket(), built("bin/brood"), words)})
        .finish();
  }
  std::string systemctl(const std::string& verb) const {
    return shell(fmt::format("systemctl {} {}", verb, name_));
  }
  bool holds_jobs_cgroups() const {
    return !shell(fmt::format("find /sys/fs/cgroup -path '*/{}/*/job-*'", name_)).empty();
  }
  void expect_stopping_leaves_nothing() const {
    systemctl("stop");
    wait_for([&] { return !is_running(pid); }, "the daemon to stop");
    wait_for([] { return shell("find /sys/fs/cgroup -name 'brood-*.scope'").empty(); },
             "its scope to go");
  }

  pid_t pid = 0;

 private:
  std::string name_ = fmt::format("plain-{}.service", getpid());
};

constexpr const char* kAlone = R"(exec "$@")";
constexpr const char* kInBackground = R"(setsid "$@" & exec sleep 600)";

}  // namespace

Test(plain_unit, outlives_a_job_that_runs_out_of_memory) {
  PlainUnit unit(kAlone, {});
  expect_contains(unit.ask("run --memory 16M -- tail /dev/zero").err, "out of memory");
  expect_true(!unit.holds_jobs_cgroups(), "systemd counts no job's kill as the unit's");
  expect_equal(unit.systemctl("is-active"), "active\n");
  expect_contains(must(read_file(fmt::format("/proc/{}/cgroup", unit.pid))), "/plain-");
  unit.expect_stopping_leaves_nothing();
}

Test(plain_unit, keeps_jobs_under_restrictions_that_cannot_be_copied_and_warns) {
  PlainUnit unit(kAlone, {"-p", "IPAddressDeny=any"});
  wait_for([&] { return unit.holds_jobs_cgroups(); }, "a spare");
  expect_contains(must(read_file(unit.path("said"))), "add Delegate=yes");
}

Test(plain_unit, that_roots_daemon_shares_takes_it_along_when_it_stops) {
  PlainUnit(kInBackground, {}).expect_stopping_leaves_nothing();
}

Test(plain_unit, that_a_users_daemon_had_to_leave_takes_it_along_when_it_stops) {
  shell("systemctl start user@$(id -u tester).service");
  PlainUnit unit(kInBackground, {"--uid=tester"});
  expect_contains(unit.ask("run --memory 16M -- tail /dev/zero").err, "out of memory");
  unit.expect_stopping_leaves_nothing();
}

}  // namespace brood::test
