// What a preload in an owned zygote can reach, and what it counts against.

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "tests/owned/owned_site.h"
#include "tests/support/ordinary_user.h"

namespace brood::test {
namespace {

constexpr const char* kTrying = R"(
import ctypes, os, signal, socket
libc = ctypes.CDLL(None, use_errno=True)
def works(attempt):
    try:
        return attempt() not in (False, -1)
    except OSError:
        return False
)";

ino_t namespace_of(pid_t pid, const std::string& kind) {
  struct stat info {};
  must(check(stat(fmt::format("/proc/{}/ns/{}", pid, kind).c_str(), &info), "stat"));
  return info.st_ino;
}

void expect_confined(const OwnedSite& site, uid_t daemons_owner = geteuid()) {
  std::string uid(trim(site.app("import os; print(os.getuid())").out));
  Message all = site.connect_as(daemons_owner).ask(R"({"op":"status"})");
  expect_equal(all.text("zygotes/0/name"), "app");
  auto zygote = static_cast<pid_t>(all.number("zygotes/0/pid"));
  for (const char* kind : {"user", "pid", "mnt", "net", "ipc", "uts"}) {
    expect_true(namespace_of(zygote, kind) != namespace_of(site.daemon(), kind), kind);
  }
  std::string status = proc_file(zygote, "status");
  for (const char* line : {"CapPrm:\t0000000000240000", "CapEff:\t0000000000000000",
                           "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"}) {
    expect_contains(status, line);
  }
  site.app("print(*open('/proc/self/uid_map').read().split())")
      .prints(fmt::format("{0} {0} 1\n", uid));
}

Test(owned, a_zygote_has_namespaces_of_its_own_and_only_its_owners_ids) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app("", "tenant a\nmemory 200M\n", origin);
    expect_confined(site);
    expect_contains(cgroups_of(site.zygote()), "/tenant-a/");
    expect_equal(site.app("import os; print(os.getuid())").out,
                 site.run({"id", "-u"}, {"--tenant", "a"}).out);
  }
}

Test(owned, a_preload_reaches_nothing_of_the_host_or_of_another_tenant) {
  Fd listener(socket(AF_INET, SOCK_STREAM, 0));
  sockaddr_in place{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* address = reinterpret_cast<sockaddr*>(&place);
  socklen_t size = sizeof place;
  must(check(bind(listener.get(), address, size) | listen(listener.get(), 1) |
                 getsockname(listener.get(), address, &size),
             "listen"));
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    Command bystander({"sleep", "300"});
    site.serve_app(kTrying + fmt::format(R"(
reached = [name for name, attempt in dict(
    beside=lambda: open({secret}),
    state=lambda: os.listdir({state}),
    socket=lambda: socket.socket(socket.AF_UNIX).connect({socket}),
    loopback=lambda: socket.create_connection(("127.0.0.1", {port}), 1),
    process=lambda: os.kill({pid}, 0),
    keeper=lambda: os.kill(1, 0),
    keepers_root=lambda: os.listdir("/proc/1/root"),
    descriptors=lambda: len(os.listdir("/proc/self/fd")) > 7,
    write=lambda: open("/usr/brood-test", "w"),
    own_file=lambda: open(__file__, "a"),
    variable=lambda: "HOST_ONLY" in os.environ,
).items() if works(attempt)]
)",
                                         fmt::arg("secret", quoted(site.write("secret", "x"))),
                                         fmt::arg("state", quoted(site.path("state"))),
                                         fmt::arg("socket", quoted(site.socket())),
                                         fmt::arg("port", ntohs(place.sin_port)),
                                         fmt::arg("pid", bystander.pid())),
                   "", origin);
    site.app("import app; print(app.reached)").prints("[]\n");
  }
}

Test(owned, its_capabilities_open_nothing_but_joining_a_namespace) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app(kTrying + std::string(R"(
header, sets = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
libc.capget(header, sets)
sets[0] = sets[1]
raised = libc.capset(header, sets) == 0 and sets[0] != 0
def clone(flags):
    pid = libc.syscall({"x86_64": 56, "aarch64": 220}[os.uname().machine], flags | 17, 0, 0, 0, 0)
    return pid or os._exit(0)
def own(kind):
    return os.open("/proc/self/ns/" + kind, os.O_RDONLY)
reached = [name for name, attempt in dict(
    mount=lambda: libc.mount(b"x", b"/tmp", b"tmpfs", 0, None),
    unmount=lambda: libc.umount2(b"/proc", 2),
    chroot=lambda: os.chroot("/tmp"),
    hostname=lambda: socket.sethostname("x"),
    unshare_mounts=lambda: libc.unshare(0x20000),
    unshare_users=lambda: libc.unshare(0x10000000),
    clone_users=lambda: clone(0x10000000),
    clone_network=lambda: clone(0x40000000),
    any_namespace=lambda: libc.setns(own("uts"), 0),
    its_own_root=lambda: libc.setns(own("mnt"), 0x20000),
    raw=lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 1),
    root=lambda: os.setuid(0),
    limits=lambda: open("/proc/sys/user/max_user_namespaces", "w").write("1"),
    cgroup=lambda: any(works(lambda: open(f"{folder}/cgroup.procs", "w"))
                       for folder, _, _ in os.walk("/sys/fs/cgroup")),
).items() if works(attempt)]
sets[0] = 0
libc.capset(header, sets)
)"),
                   "", origin);
    site.app("import app; print(app.raised, app.reached)").prints("True []\n");
  }
}

Test(owned, a_hostile_interpreter_is_confined_from_its_first_instruction) {
  OwnedSite site;
  shell("chmod +x " + site.write("python", R"(#!/bin/sh
echo $(grep -E '^(CapBnd|NoNewPrivs|Seccomp):' /proc/self/status) pid $$ $(cat ${0%/*}/secret 2>/dev/null)
exit 3)"));
  site.write("secret", "of the host");
  site.serve("zygote app python ./python\nowner a\n");
  site.app("pass").refused(
      "exited with status 3, and last printed: CapBnd: 0000000000000000 NoNewPrivs: 1 Seccomp: 2 "
      "pid 2\n");
}

Test(owned, a_preload_that_hogs_memory_or_tasks_meets_its_owners_ceilings) {
  OwnedSite site;
  site.serve_app("hog = b'x' * (300 << 20)", "tenant a\nmemory 100M\n");
  site.app("pass").refused("it ran out of memory: it may use 100M");
  site.expect_others_served();
  site.stop();

  site.serve_app(R"(
import subprocess
children = []
try:
    for _ in range(100):
        children.append(subprocess.Popen(["sleep", "300"]))
except OSError:
    pass
for child in children:
    child.kill(), child.wait())",
                 "tenant a\npids 20\n");
  site.app("import app; print(len(app.children))").prints("19\n");
}

Test(owned, what_the_zygote_holds_leaves_its_owners_jobs_less) {
  OwnedSite site;
  site.serve_app("held = b'x' * (120 << 20)", "tenant a\nmemory 200M\n");
  site.await_state("ready");
  pid_t zygote = site.zygote();
  Job job = site.python("b'x' * (150 << 20)", {"--tenant", "a"});
  expect_true(job.report.text("verdict") == "memory" || !is_running(zygote),
              "the two did not fit together");
}

Test(owned, without_a_ceiling_of_its_owners_it_cannot_hoard_its_jobs_memory) {
  OwnedSite site;
  site.serve_app("", "memory 50M\n");
  site.app("pass").prints("");
  std::string zygotes = cgroups_of(site.zygote());
  expect_contains(zygotes, "/zygote-");
  // Each of these fits its own limit, and twelve of them do not fit eight times that.
  Client client = site.connect();
  for (int i = 0; i < 12; ++i) {
    client.send(run_request({"-c", "import time; held = b'x' * (40 << 20); time.sleep(300)"},
                            R"("zygote":"app","tenant":"a")"));
  }
  expect_equal(client.outcome().text("verdict"), "memory");
}

Test(owned, a_customers_environment_cannot_point_at_the_hosts_folders) {
  OwnedSite site;
  site.write("private/lib/python3.11/os.py", "");
  shell(fmt::format(
      "cd '{}' && mkdir -p env/bin && echo \"home = $PWD/private/bin\" >env/pyvenv.cfg && "
      "printf '#!/bin/sh\\nls %s' $PWD >env/bin/python && chmod +x env/bin/python && chown -R 1 "
      "env",
      site.path()));
  site.serve("zygote app python ./env/bin/python\nowner a\n");
  site.app("pass").refused("last printed: env\n");
}

Test(owned, a_preload_that_never_ends_delays_only_its_owner) {
  OwnedSite site;
  site.serve_app("print('busy', flush=True)\nwhile True: pass", "cpus 0.2\n");
  wait_for([&] { return site.about("output") == "busy\n"; }, "the preload to begin");
  Command waiting = site.start({"-c", "pass"}, kApp);
  site.expect_others_served();
  expect_equal(site.brood({"reload"}).code, 0);
  expect_equal(site.about("state"), "starting");
  std::vector<pid_t> all = descendants_of(site.daemon());
  expect_equal(site.stop(), 0);
  for (pid_t pid : all) expect_true(!is_running(pid), "nothing is left");

  site.serve_app("import time; time.sleep(300)", "preload-timeout 1s\n");
  site.app("pass").refused("not ready within 1s, which is its 'preload-timeout'");
}

Test(owned, a_failed_preload_gives_its_cause_and_is_tried_again_later) {
  OwnedSite site;
  site.serve_app("import os\nassert os.path.exists('/storage/mended'), 'not \\x1b yet'");
  site.app("pass").refused("app.py:2: AssertionError: not \\x1b yet");
  expect_equal(site.about("state"), "failed");
  expect_contains(site.about("failure"), "AssertionError");
  site.run({"touch", "/storage/mended"}, {"--tenant", "a"}).prints("");
  wait_for([&] { return site.app("pass").code == 0; }, "another try");
  expect_equal(site.about("failure"), "");
}

Test(owned, what_it_prints_is_bounded_escaped_and_only_its_owners) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app(
        "import sys\nprint('x' * (5 << 20))\nprint('\\x1b[2Jthe end', file=open('/dev/stdout', "
        "'w'))\n",
        "env PYTHONUNBUFFERED=1\ntenant b\npeers 2\n", origin);
    site.app("pass").prints("");
    std::string output = site.about("output");
    expect_contains(output, "bytes are left out\n");
    expect_contains(output, "\\x1b[2Jthe end\n");
    expect_true(output.size() < 17 << 10, "only the end is kept");
    expect_true(site.log().find("xxx") == std::string::npos, "none of it is in the log");
    Client other = site.connect_as(2);
    expect_contains(other.ask(R"({"op":"zygotes","tenant":"a"})").text("message"), "not among");
    expect_true(other.ask(R"({"op":"status"})").text().find("\"app\"") == std::string::npos,
                "another tenant does not see the zygote");
  }
}

Test(owned, nothing_that_a_preload_starts_outlives_its_zygote_or_the_daemon) {
  OwnedSite site;
  site.serve_app("import os; os.system('setsid sleep 300 >/dev/null 2>&1 &')");
  auto sleeper = [&] {
    site.app("pass").prints("");
    for (pid_t pid : descendants_of(site.daemon())) {
      if (read_file(fmt::format("/proc/{}/comm", pid)) == "sleep\n") return pid;
    }
    fail_test(__FILE__, __LINE__, "the preload left no process");
  };
  pid_t first = sleeper();
  expect_equal(site.brood({"restart", "app"}).code, 0);
  wait_for([&] { return !is_running(first); }, "it to end with its zygote");
  pid_t second = sleeper();
  site.stop(SIGKILL);
  wait_for([&] { return !is_running(second); }, "it to end with the daemon");
}

Test(owned, only_its_owners_jobs_may_use_it) {
  OwnedSite site;
  site.serve_app("", "tenant a\npeers 1\nzygotes exec\ntenant b\npeers 2\n");
  expect_equal(site.connect_as(1).run({"-c", "print(1)"}, R"("zygote":"app")").text("stdout"),
               "1\n");
  expect_contains(site.connect_as(2).run({"-c", "1"}, R"("zygote":"app")").text("message"),
                  "only its owner's jobs may use it");
  site.run({"-c", "1"}, {"--zygote", "app", "--tenant", "b"}).refused("only its owner's jobs");
  site.run({"-c", "1"}, {"--zygote", "app"}).refused("name that tenant");
}

Test(owned, options_that_take_the_hosts_privilege_are_refused) {
  OwnedSite site;
  const std::pair<const char*, const char*> sections[] = {
      {"user root", "user: an owned zygote"},
      {"capabilities NET_RAW", "capabilities: an owned"},
      {"network host", "use 'outbound'"},
      {"critical", "critical is not for"},
      {"onrestart exec -- /bin/true", "onrestart is not for"},
      {"tenant a\nuser nobody", "user: an owned zygote"},
      {"zygote kid python\nparent app", "a parent must be trusted"},
      {"service s /bin/true\nzygote app", "has an owner"},
      {"zygote e exec\nowner a", "loads no code"},
      {"zygote t native\nidle-timeout 1s", "is for a zygote that has an owner"},
  };
  for (auto [lines, cause] : sections) {
    std::string file = site.write("bad.rc", kOrigins[0] + "owner a\n" + lines + "\n");
    expect_contains(site.brood({"check", file}).err, cause);
  }
  site.serve_app("");
  site.app("1", {"--user", "root"}).refused("only their owner's ids");
  site.app("1", {"--network", "host"}).refused("use 'outbound'");
  site.app("1", {"--writepid", site.path("pid")}).refused("stay in their owner's cgroups");
  site.app("1", {"--seccomp", "debug"}).refused("only if its section says so");
}

Test(owned_hosts, it_works_rootless) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    act_as_ordinary_user(site, Subordinates::kGranted);
    site.serve_app("word = 'warm'", "", origin);
    site.app("import app; print(app.word)").prints("warm\n");
    expect_confined(site, kOrdinaryUid);
  }
}

Test(owned_hosts, without_a_uid_for_its_owner_it_is_refused_whatever_is_waived) {
  OwnedSite site;
  act_as_ordinary_user(site, Subordinates::kNone);
  expect_contains(site.serve_fails(kOrigins[0] + "owner a\n"), "a uid of its own");
  site.serve(kParent, {"--allow-unenforced", "uids"});
  expect_contains(site.brood({"add-zygote", "--tenant", "a", "--parent", "py", "app"}).err,
                  "a uid of its own");
}

Test(owned_hosts, without_user_namespaces_it_fails_with_the_remedy_and_runs_nothing) {
  OwnedSite site;
  // A user namespace with all of the host's ids, in which no other may be made.
  site.start_brood_by({kPython, "-c", R"(
import ctypes, os, sys
asked = os.pipe()
if os.fork() == 0:
    os.read(asked[0], 1)
    for name in ("uid_map", "gid_map"):
        with open(f"/proc/{os.getppid()}/{name}", "w") as file:
            file.write(open("/proc/self/" + name).read())
    os._exit(0)
assert ctypes.CDLL(None).unshare(0x10000000) == 0
os.write(asked[1], b"!")
os.wait()
with open("/proc/sys/user/max_user_namespaces", "w") as file:
    file.write("0")
os.execv(sys.argv[1], sys.argv[1:]))",
                       built("bin/brood")});
  site.serve_app("open('/storage/ran', 'w')");
  site.app("pass").refused("sysctl user.max_user_namespaces");
  site.run({"ls", "/storage"}, {"--tenant", "a"}).prints("");
}

}  // namespace
}  // namespace brood::test
