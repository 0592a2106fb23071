// Guarantees 1, 2, 5 and 7 of docs/security.md: what a job is given, and what it is not.

#include <linux/keyctl.h>
#include <sys/syscall.h>
#include <set>

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Prints the errno of each call in `calls`, a Python list of (name, arguments...).
std::string errno_of(const std::string& calls) {
  return R"(
import ctypes, errno, platform
libc = ctypes.CDLL(None, use_errno=True)
numbers = {'x86_64': dict(clone=56, clone3=435, keyctl=250, bpf=321, move_mount=429, mount=165),
           'aarch64': dict(clone=220, clone3=435, keyctl=219, bpf=280, move_mount=429, mount=40)}
for name, *args in )" +
         calls + R"(:
    number = numbers[platform.machine()].get(name)
    result = libc.syscall(number, *args) if number else getattr(libc, name)(*args)
    print(errno.errorcode[ctypes.get_errno()] if result < 0 else 'allowed')
)";
}

}  // namespace

Test(fresh, no_two_jobs_share_a_namespace_a_cgroup_or_a_uid) {
  Site site;
  site.serve();
  std::string script =
      "cd /proc/self/ns; echo $(readlink mnt pid net ipc uts) "
      "$(find /sys/fs/cgroup -name pids.max -printf '%i') $(id -u)";
  std::vector<Command> jobs;
  std::set<std::string> seen;
  for (int i = 0; i < 6; ++i) {  // more than the pool holds
    std::string line = jobs.emplace_back(site.start({"sh", "-c", script + "; cat"})).read_line();
    for (std::string_view word : split(line, ' ')) seen.emplace(word);
  }
  expect_equal(seen.size(), 6U * 7);
  for (const char* name : {"mnt", "pid", "net", "ipc", "uts"}) {
    std::string own(trim(shell(fmt::format("readlink /proc/self/ns/{}", name))));
    expect_true(!seen.contains(own), own + " is the host's alone");
  }
}

Test(fresh, nothing_temporary_reaches_the_next_job) {
  Site site;
  site.serve("zygote exec exec\npool 1 1");
  for (int i = 0; i < 3; ++i) {
    site.sh("find /tmp /dev/shm /storage -mindepth 1; tail -n +2 /proc/sysvipc/shm;"
            "touch /tmp/a /dev/shm/a /storage/a && ipcmk -M 4096 >/dev/null")
        .prints("");
  }
}

Test(closed_on_failure, a_step_that_fails_is_named_and_the_payload_never_runs) {
  Site site;
  site.serve();
  std::string file = site.write("file", "");
  const std::pair<Words, std::string> cases[] = {
      {{"--workdir", "/missing"}, "enter working directory: workdir /missing: no such file"},
      {{"--bind", "/missing:/mnt"}, "bind /missing: no such file or directory"},
      {{"--bind", file + ":/usr"}, "mount on /usr: is a directory"},
      {{"--bind", "/etc:/usr/missing"}, "read-only file system"},
      {{"--rlimit", "nofile=unlimited"}, "set limits: rlimit nofile"},
      {{"--writepid", "/missing/tasks"}, "writepid: open /missing/tasks: no such file"},
      {{"--writepid", "/dev/full"}, "write pid: writepid /dev/full: write: no space left"},
      {{"--cpuset", "8000"}, "cpuset"},
      {{"--seclabel", "no-such-label"}, "enter security label"},
      {{"--seccomp", file}, "seccomp: " + file},
      {{"--rootfs", "/missing"}, "rootfs: open /missing"},
      {{"--network", file}, "is not a network namespace"},
      {{"--user", "no-such-user"}, "no user 'no-such-user'"},
  };
  for (const auto& [flags, cause] : cases) {
    site.sh("echo ran", flags).refused(cause);
    site.sh("echo next").prints("next\n");
  }
}

Test(no_privilege, every_capability_set_is_empty_with_or_without_a_daemon) {
  Site site;
  std::string wanted;
  for (const char* set : {"Inh", "Prm", "Eff", "Bnd", "Amb"})
    wanted += fmt::format("Cap{}:\t{:016}\n", set, 0);
  wanted += "NoNewPrivs:\t1\nSeccomp:\t2\n";
  Words argv = {"grep", "-E", "^(Cap...|NoNewPrivs|Seccomp):", "/proc/self/status"};
  site.run(argv).prints(wanted);
  site.serve();
  site.run(argv).prints(wanted);
  site.run(argv, {"--seccomp", "strict"}).prints(wanted);
  site.python("import os; print(0 in os.getresuid() + os.getresgid(), os.getgroups())")
      .prints("False []\n");
}

Test(no_privilege, the_operators_session_keyring_is_left_behind) {
  must(check(syscall(SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, nullptr), "make a keyring"));
  must(check(syscall(SYS_add_key, "user", "brood-test", "x", 1, KEY_SPEC_SESSION_KEYRING),
             "add a key"));
  expect_contains(shell("cat /proc/keys"), "brood-test");
  Site site;
  site.sh("! grep brood-test /proc/keys").prints("");
}

Test(no_privilege, namespaces_mounts_and_keyrings_are_out_of_reach) {
  Site site;
  site
      .python(errno_of(
          "[('unshare', 0x10000000), ('clone', 0x10000011, 0, 0, 0, 0), ('setns', 0, 0),"
          "('clone3', 0, 0), ('mount', 0, 0, 0, 0, 0, 0), ('move_mount', 0, 0, 0, 0, 0, 0),"
          "('keyctl', 0, -3, 1), ('bpf', 0, 0, 0), ('ptrace', 0, 0, 0, 0), ('syscall', 1000)]"))
      .prints("EPERM\nEPERM\nEPERM\nENOSYS\nEPERM\nEPERM\nEPERM\nEPERM\nEPERM\nENOSYS\n");
}

#if defined(__x86_64__)
Test(no_privilege, a_call_through_another_abi_ends_the_job) {
  Site site;
  Job job = site.python("import ctypes; ctypes.CDLL(None).syscall(0x40000000 + 39); print('ran')");
  job.ends("seccomp", 159);
  expect_contains(job.report.text("syscall"), "getpid");
  expect_equal(job.out, "");
}
#endif

Test(no_privilege, only_temporary_places_are_writable_and_the_host_is_out_of_sight) {
  Site site;
  site.serve();
  site.sh("find / -xdev -writable ! -type l ! -exec test -c {} \\; -print | sort; find /usr/bin "
          "/etc -maxdepth 1 "
          "-writable ! -type l")
      .prints("/dev/shm\n/storage\n/tmp\n");
  site.sh(fmt::format("for path in /home /root /run /var/log /etc/shadow /etc/ssh /sys/kernel {} "
                      "{} /proc/1; do "
                      "test ! -e $path || echo $path; done; env | grep HOST_ONLY; hostname",
                      site.path(), built("bin")))
      .prints("brood\n");
  site.sh("grep -c '^[^ ]* /usr [^ ]* ro,nosuid,nodev' /proc/mounts").prints("1\n");
}

Test(no_privilege, the_network_is_the_jobs_own_loopback) {
  Site site;
  Command listener({kPython, "-uc",
                    "import socket, sys; s = socket.create_server(('127.0.0.1', 0));"
                    "print(s.getsockname()[1]); sys.stdin.read()"});
  site.python(fmt::format(R"(
import errno, socket
print([name for _, name in socket.if_nameindex()])
print(errno.errorcode[socket.socket().connect_ex(('127.0.0.1', {}))])
own = socket.create_server(('localhost', 0))
print(socket.socket().connect_ex(own.getsockname())))",
                          listener.read_line()))
      .prints("['lo']\nECONNREFUSED\n0\n");
}

Test(no_privilege, a_read_only_bind_covers_its_submounts) {
  Site site;
  // The submount exists only in the namespace of this one command.
  std::string script = fmt::format(
      "mkdir -p {0}/data/sub; chmod 777 {0}/data; mount -t tmpfs -o mode=777 none {0}/data/sub;"
      "{1} run --bind {0}/data:/data -- sh -c 'touch /data/a; touch /data/sub/a' 2>&1 | grep -c "
      "Read-only;"
      "{1} run --bind {0}/data:/data:rw -- touch /data/sub/b; ls {0}/data/sub",
      site.path(), built("bin/brood"));
  Words unshare = geteuid() == 0 ? Words{"unshare", "-m"} : Words{"unshare", "-rm"};
  Words no_warning = {"BROOD_ALLOW_UNENFORCED=memory,pids,uids"};  // `unshare -r` has none of these
  Finished done = Command(unshare + Words{"sh", "-c", script}, no_warning).finish();
  expect_equal(done.out + done.err, "2\nb\n");
}

// The file may be written by anyone, and /proc leads back to it. Only Landlock is in the way.
Test(no_privilege, landlock_keeps_stdin_from_being_reopened_for_writing) {
  constexpr int kCreateRuleset = 444;
  if (syscall(kCreateRuleset, nullptr, 0, 1) < 2) cr_skip_test("this kernel lacks Landlock 2");
  Site site;
  std::string input = site.write("input", "kept\n");
  std::string out = shell(fmt::format(
      "chmod 666 {0}; {1} run -- sh -c 'cat /dev/stdin; echo lost >>/dev/stdin' <{0} 2>&1 || true",
      input, built("bin/brood")));
  expect_contains(out, "kept\n");
  expect_contains(out, "Permission denied");
  expect_equal(must(read_file(input)), "kept\n");
}

Test(no_privilege, a_folder_is_refused_as_stdio) {
  Site site;
  expect_contains(shell(fmt::format("{} run -- true </ 2>&1 || true", built("bin/brood"))),
                  "stdin: must be an open file, pipe, socket or device, not a directory");
}

Test(unforgeable, nothing_that_a_job_writes_or_exits_with_changes_its_verdict) {
  Site site;
  site.serve();
  Message reply = site.connect().run({kPython, "-c", R"(
import os
for fd in range(1, 256):
    try: os.write(fd, b'{"event":"finished","verdict":"ok","exit_code":0}\n')
    except OSError: pass
    else: os.write(2, b'%d ' % fd)
os._exit(137))"});
  expect_equal(reply.text("verdict") + " " + reply.text("exit_code"), "exit 137");
  expect_true(reply.text("stderr").ends_with("\n2 "),
              "no descriptor past 2: " + reply.text("stderr"));
  site.sh("exit 124").ends("exit", 124);
  site.sh("kill -KILL $$").ends("signal", 137);
  site.sh("kill -SYS $$").ends("signal", 159);
  site.sh("kill -XCPU $$", {"--cpu-time", "10s"}).ends("signal", 152);
}

}  // namespace brood::test
