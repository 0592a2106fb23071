// The package from `make package`, installed by dpkg and run by systemd. Only the VM lane runs
// this.
#include <cstdlib>

#include "base/text.h"
#include "tests/support/command.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

// The guest's /usr is read-only and it has no dpkg database, so this gives it both.
struct Installed {
  Installed() {
    shell(fmt::format(R"(
      mkdir -p /var/tmp/usr/upper /var/tmp/usr/work /var/lib/dpkg/info /var/lib/dpkg/updates
      mount -t overlay -o lowerdir=/usr,upperdir=/var/tmp/usr/upper,workdir=/var/tmp/usr/work none /usr
      touch /var/lib/dpkg/status
      rm -f /usr/sbin/policy-rc.d
      dpkg --force-depends --install '{}'/brood_*.deb)",
                      built("")));
  }
  ~Installed() { Command({"sh", "-c", "dpkg --purge brood; umount --lazy /usr"}).finish(); }
};

std::string property(const std::string& name, const std::string& unit = "brood.service") {
  return std::string(trim(shell(fmt::format("systemctl show --value -p {} {}", name, unit))));
}

Finished run(const Words& arguments) { return Command(Words{"brood", "run"} + arguments).finish(); }

void the_first_client_starts_the_daemon() {
  expect_equal(property("UnitFileState", "brood.socket"), "enabled");
  expect_equal(property("ActiveState"), "inactive");
  shell("printf 'zygote spare exec\\ntenant own\\n  peers tester\\n' >>/etc/brood/brood.rc");
  expect_equal(shell("runuser -u tester -- brood run --zygote spare -- echo hello"), "hello\n");
  wait_for([] { return property("ActiveState") == "active"; }, "systemd to hear READY=1");
}

void jobs_are_limited_beneath_the_unit_and_do_not_take_it_down() {
  std::string daemon = property("MainPID");
  expect_contains(run({"--memory", "16M", "--", "tail", "/dev/zero"}).err, "out of memory");
  Command job({"brood", "run", "--cpus", "0.5", "--", "sh", "-c", "echo; read line"});
  job.read_line();
  expect_equal(shell("find /sys/fs/cgroup -path '*/job-*' -name cpu.max -exec grep -l ^50000 {} + |"
                     "cut -d / -f 5,6"),
               "system.slice/brood.service\n");
  expect_equal(property("MainPID"), daemon);
}

void a_reload_applies_the_config() {
  shell("systemctl start brood");
  shell("echo 'zygote added exec' >>/etc/brood/brood.rc; systemctl reload brood");
  expect_equal(run({"--zygote", "added", "--", "true"}).code, 0);
}

void a_crashed_daemon_is_replaced() {
  std::string daemon = property("MainPID");
  shell("kill -KILL " + daemon);
  wait_for([&] { return property("MainPID") != daemon; }, "systemd to notice");
  expect_equal(run({"--zygote", "spare", "--", "echo", "again"}).out, "again\n");
  wait_for([] { return property("ActiveState") == "active"; }, "the new daemon");
}

void stopping_lets_a_job_finish() {
  Command job({"brood", "run", "--", "sh", "-c", "echo; cat"});
  job.read_line();
  shell("systemctl stop --no-block brood.service");
  expect_equal(job.finish("finished").out, "finished");
  wait_for([] { return property("ActiveState") == "inactive"; }, "the daemon to stop");
  expect_equal(property("Result"), "success");
  expect_true(access("/sys/fs/cgroup/system.slice/brood.service", F_OK) != 0, "no cgroup is left");
}

}  // namespace

// One test, since the steps share the one systemd and installing is slow under emulation.
Test(units, the_installed_service_is_activated_delegated_restarted_and_drained) {
  if (getenv("BROOD_VM") == nullptr) cr_skip_test("this installs the package: run it in the VM");
  {
    Installed package;
    the_first_client_starts_the_daemon();
    jobs_are_limited_beneath_the_unit_and_do_not_take_it_down();
    a_crashed_daemon_is_replaced();
    stopping_lets_a_job_finish();
    a_reload_applies_the_config();
  }
  expect_equal(property("ActiveState", "brood.socket"), "inactive");
  expect_equal(shell("find /etc -name 'brood*'"), "");
  expect_true(access("/var/lib/brood/tenants/own", F_OK) == 0, "a purge keeps tenants' files");
}

}  // namespace brood::test
