// Hosts that lack something: `brood doctor` names it, and a start that fails gives the same advice.
// Each lack is made in namespaces of the test's own.

#include "base/text.h"
#include "tests/support/ordinary_user.h"

namespace brood::test {
namespace {

using enum Subordinates;

// What the doctor says of a facility that has failed.
std::string diagnosis(const Site& site, const std::string& facility) {
  Finished doctor = site.brood({"doctor"});
  expect_equal(doctor.code, 1);
  std::string start = fmt::format("FAILED  {:<18}", facility);
  for (std::string_view line : split(doctor.out, '\n')) {
    if (line.starts_with(start)) return std::string(line.substr(start.size()));
  }
  fail_test(__FILE__, __LINE__, fmt::format("no [{}] in: {}", start, doctor.out));
}

void expect_same_advice(Site& site, const std::string& facility, const std::string& naming) {
  std::string advice = diagnosis(site, facility);
  expect_contains(advice, naming);
  site.run({"echo"}).refused(advice);
  expect_contains(site.serve_fails(""), advice);
}

// In a user namespace that may have only so many beneath it.
Words with_room_for(int namespaces) {
  return {"unshare",
          "-r",
          "sh",
          "-ec",
          fmt::format(R"(echo {} >/proc/sys/user/max_user_namespaces; exec "$@")", namespaces),
          "-"};
}

Test(doctor, passes_a_whole_host_and_tries_each_facility) {
  Site site;
  Finished doctor = site.brood({"doctor"});
  expect_true(doctor.code == 0 && doctor.err.empty(), doctor.out + doctor.err);
  for (const char* facility : {"kernel", "privilege", "/proc", "uids", "memory", "pids", "a job"}) {
    expect_contains(doctor.out, fmt::format("ok      {}", facility));
  }
  expect_contains(doctor.out, geteuid() == 0 ? "ok      quota" : "missing quota");
}

Test(doctor, recognises_no_delegation_and_no_subordinate_ids) {
  Site site;
  act_as_ordinary_user(site, kNone);
  std::string advice = diagnosis(site, "uids");
  expect_contains(advice, "usermod --add-subuids");
  expect_contains(site.serve_fails("tenant a\n"), advice);
  expect_contains(diagnosis(site, "memory"), "is not delegated to Brood");
}

Test(doctor, recognises_a_missing_controller_which_root_must_waive) {
  Site site;
  enter_private_mounts();
  if (access("/sys/fs/cgroup/memory/tasks", F_OK) == 0) {
    shell("umount -l /sys/fs/cgroup/memory");
  } else if (access("/run/systemd/system", F_OK) == 0) {
    site.start_brood_by({"/usr/bin/systemd-run", "--quiet", "--scope", "--unit=broodtest",
                         "--collect", "--slice=broodtest.slice", "--property=Delegate=pids",
                         "--property=MemoryAccounting=no", built("bin/brood")});
  } else {
    cr_skip_test("withholding a controller on cgroup v2 needs systemd");
  }
  std::string advice = diagnosis(site, "memory");
  expect_contains(advice, "the memory cgroup controller is not");
  site.run({"echo"}).refused(advice +
                             "; to go without, start Brood with --allow-unenforced memory");
  Job job = site.sh("sleep 9 & wait", {"--allow-unenforced", "memory", "--pids", "1"});
  expect_contains(job.err, "Cannot fork");
  expect_equal(job.report.text("unenforced"), R"(["memory"])");
}

Test(doctor, recognises_user_namespaces_turned_off) {
  Site site;
  act_as_ordinary_user(site, kNone, with_room_for(0));
  expect_same_advice(site, "privilege", "sysctl -w user.max_user_namespaces");
}

Test(doctor, recognises_apparmors_restriction) {
  Site site;
  // The setting is Ubuntu's, so it is only shown here, and a limit does the refusing.
  act_as_ordinary_user(site, kNone, with_room_for(1) + Words{"unshare", "-r"});
  shell(
      "mount -t tmpfs none /proc/sys/kernel &&"
      "echo 1 >/proc/sys/kernel/apparmor_restrict_unprivileged_userns");
  expect_same_advice(site, "privilege", "kernel.apparmor_restrict_unprivileged_userns=0");
}

Test(doctor, recognises_a_masked_proc) {
  Site site;
  act_as_ordinary_user(site, kGranted);
  shell("mount --bind /dev/null /proc/keys");
  expect_same_advice(site, "/proc", "systempaths=unconfined");
}

Test(doctor, recognises_root_without_its_capabilities) {
  Site site;
  enter_private_mounts();
  site.start_brood_by({"/usr/bin/setpriv", "--bounding-set=-sys_admin", built("bin/brood")});
  expect_same_advice(site, "privilege", "root lacks CAP_SYS_ADMIN");
}

Test(doctor, recognises_an_old_kernel) {
  Site site;
  // Runs its arguments where the kernel calls itself 2.6, and has no mount_setattr.
  std::string old = site.program("old-kernel", R"(
    #include <errno.h>
    #include <linux/filter.h>
    #include <linux/seccomp.h>
    #include <sys/personality.h>
    #include <sys/prctl.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int main(int argc, char** argv) {
      struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                                   BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_mount_setattr, 0, 1),
                                   BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | ENOSYS),
                                   BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
      personality(UNAME26);
      prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code});
      return execv(argv[1], argv + 1);
    })");
  site.start_brood_by({old, built("bin/brood")});
  expect_same_advice(site, "kernel", "Brood needs Linux 5.15 or later, and this is 2.6");
}

}  // namespace
}  // namespace brood::test
