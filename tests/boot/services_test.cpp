// Services: their options, their restarts, and that none outlives the daemon.

#include <sys/stat.h>

#include "base/paths.h"
#include "base/sockets.h"
#include "tests/boot/boot_site.h"

using namespace brood;
using namespace brood::test;

namespace {

// What a shell script prints as a service with these options.
std::string output_of(BootSite& site, const std::string& options, const std::string& script) {
  site.write("script", script + "\necho finished");
  site.serve(fmt::format("on init\n start s\nservice s /bin/sh script\n oneshot\n{}\n", options));
  site.await_property("init.svc.s", "stopped");
  site.stop();
  return site.log();
}

std::string namespace_of(const std::string& process, const char* kind) {
  return shell(fmt::format("readlink /proc/{}/ns/{}", process, kind));
}

// Leaves behind a process that has another uid, session and parent.
constexpr const char* kEscape = R"(import os, time
if os.fork() == 0:
    os.setsid()
    if os.fork() == 0:
        note = open('escaped', 'w')
        os.setuid(12345)
        print(os.getpid(), file=note, flush=True)
        time.sleep(600)
    os._exit(0)
os.setuid(54321)
time.sleep(600)
)";

}  // namespace

Test(services, are_confined_only_as_far_as_their_options_say) {
  BootSite site;
  site.serve(R"(on init
    class_start default
service plain /bin/sleep 600
service narrow /bin/sleep 600
    user nobody
    group nogroup 3003
    capabilities NET_BIND_SERVICE
    setenv COLOUR "deep blue"
    nice-name slim
    priority 7
    ioprio idle 0
    oom_score_adjust 321
    rlimit nofile 100 200
    namespace pid
    network none
    seccomp default
    writepid pid
)");
  pid_t plain = site.await_service("plain");
  for (const char* line :
       {"Umask:\t0077", "Uid:\t0\t0", "NoNewPrivs:\t0", "SigBlk:\t0000000000000000"}) {
    expect_contains(proc_file(plain, "status"), line);
  }
  pid_t narrow = site.await_service("narrow");
  wait_for([&] { return proc_file(narrow, "comm") == "slim\n"; }, "its name");
  for (const char* line : {"Uid:\t65534", "Groups:\t3003 ", "CapEff:\t0000000000000400",
                           "CapBnd:\t0000000000000400", "Seccomp:\t2"}) {
    expect_contains(proc_file(narrow, "status"), line);
  }
  for (const char* kind : {"pid", "net"}) {
    expect_equal(namespace_of(std::to_string(plain), kind), namespace_of("self", kind));
    expect_true(namespace_of(std::to_string(narrow), kind) != namespace_of("self", kind), kind);
  }
  expect_contains(proc_file(narrow, "environ"), "COLOUR=deep blue");
  expect_true(proc_file(narrow, "environ").find("HOST_ONLY") == std::string::npos, "own variables");
  expect_equal(proc_file(narrow, "oom_score_adj"), "321\n");
  expect_equal(
      shell(fmt::format("cut -d' ' -f19 /proc/{0}/stat; ionice -p {0}; ls /proc/{0}/fd", narrow)),
      "7\nidle\n0\n1\n2\n");
  expect_contains(proc_file(narrow, "limits"), "100                  200");
  expect_equal(pid_in(site.await_lines("pid")), narrow);
  expect_contains(site.ok({"status"}), "narrow");
}

Test(services, see_the_files_that_their_options_give) {
  BootSite site;
  site.write("data/file", "shown\n");
  site.write("target/covered", "");
  std::string log =
      output_of(site, "bind data:" + site.path("target"), "cat target/file; touch target/new 2>&1");
  expect_contains(log, "shown\n");
  expect_contains(log, "Read-only file system");
  expect_equal(shell("ls " + site.path("target")), "covered\n");
  expect_contains(output_of(site, "scratch 1M", "head -c 2M /dev/zero > /tmp/big"),
                  "No space left");
  expect_contains(output_of(site, "namespace pid", "echo pids /proc/[0-9]*"),
                  "pids /proc/1 /proc/2\n");
  expect_contains(output_of(site, "network outbound", "cat /etc/resolv.conf /proc/net/dev"),
                  "eth0");
  expect_contains(site.log(), "nameserver 192.0.0.3");
  expect_contains(output_of(site, "storage write\n bind script:/script\n user nobody",
                            "touch /storage/f && test ! -e /var/log && echo sandboxed"),
                  "sandboxed\n");
  expect_contains(output_of(site, "storage write\n bind script:/script\n memory 64M",
                            "cd /sys/fs/cgroup; cat memory.max memory/memory.limit_in_bytes"),
                  "67108864\n");
}

Test(services, are_held_to_their_limits) {
  BootSite site;
  const std::tuple<const char*, const char*, const char*> limits[] = {
      {"timeout 200ms", "sleep 600", "it went over its 'timeout'"},
      {"cpu-time 100ms", "timeout 60 sh -c 'while :; do :; done'", "it went over its 'cpu-time'"},
      {"output 1K", "head -c 1M /dev/zero; sleep 600", "it went over its 'output'"},
      {"memcg.limit_in_bytes 32M\n memcg.soft_limit_in_bytes 16M\n memcg.swappiness 10",
       "exec python3 -c 'bytes(range(256)) * (1 << 20)'", "it went over its 'memory'"},
      {"pids 1", "/bin/true; /bin/true", "fork"},
  };
  for (auto [option, script, naming] : limits) {
    expect_contains(output_of(site, option, script), naming);
  }
}

Test(services, get_their_sockets_as_descriptors) {
  BootSite site;
  site.write("echo.py", R"(import os, socket
listener, notes = (socket.socket(fileno=int(os.environ['ANDROID_SOCKET_' + name]))
                   for name in ('work', 'my_notes'))
listener.accept()[0].sendall(b'"%s"\n' % notes.type.name.encode())
listener.accept()
)");
  site.serve(R"(service echo /usr/bin/python3 echo.py
    socket work stream 640 nobody nogroup
    socket my-notes dgram+passcred 600
)");
  site.ok({"start", "echo"});
  expect_equal(shell("stat -c '%a %U %G' " + site.path("work")), "640 nobody nogroup\n");
  expect_equal(Client(must(connect_unix(site.path("work")))).receive().text(), "SOCK_DGRAM");
  site.ok({"stop", "echo"});
  expect_true(!real_path(site.path("work")), "the socket has gone");
}

Test(services, obey_the_operator_and_their_classes) {
  BootSite site;
  site.serve(R"(
service a /bin/sleep 600
    class main
service b /bin/sleep 600
    class other main
    disabled
service missing ./nothing
    oneshot
on property:main=on
    class_start main
on property:main=off
    class_stop main
)");
  expect_equal(site.service_member("a", "state"), "stopped");
  site.ok({"setprop", "main", "on"});
  pid_t first = site.await_service("a");
  expect_equal(site.service_member("b", "state"), "stopped");
  site.ok({"start", "b"});
  expect_equal(site.property("init.svc.b"), "running");
  site.ok({"restart", "a"});
  expect_true(!is_running(first) && site.await_service("a") != first, "a is a new process");
  site.ok({"setprop", "main", "off"});
  for (const char* name : {"init.svc.a", "init.svc.b"}) site.await_property(name, "stopped");
  site.refuses({"start", "missing"}, "nothing: no such file");
  site.refuses({"stop", "misting"}, "(did you mean 'missing'?)");
}

Test(services, restart_ever_more_slowly_and_run_onrestart) {
  BootSite site;
  site.serve(R"(on init
    start crash
service crash /bin/sh -c "exit 3"
    onrestart exec -- /bin/sh -c "echo again >> restarts"
)");
  for (const char* delay : {"100ms", "200ms", "400ms", "800ms"}) {
    site.await_log(std::string("crash: it exited with status 3; restarting it in ") + delay);
  }
  site.await_lines("restarts", 4);
  site.ok({"stop", "crash"});
  expect_equal(site.property("init.svc.crash"), "stopped");
}

Test(services, that_restart_each_other_do_so_once) {
  BootSite site;
  site.serve(R"(on init
    class_start default
service a /bin/sleep 600
    onrestart exec -- /bin/sleep 0.3
    onrestart restart b
service b /bin/sleep 600
    onrestart restart a
    onrestart setprop chain done
)");
  pid_t b = site.await_service("b");
  kill(site.await_service("a"), SIGKILL);
  site.await_property("chain", "done");
  site.await_service("b", b);
  site.await_service("a");
  expect_equal(site.service_member("a", "restarts") + site.service_member("b", "restarts"), "11");
}

Test(services, a_critical_one_that_keeps_dying_stops_the_daemon) {
  BootSite site;
  site.serve(
      "service vital /bin/false\n critical\n restart_period 100ms\non property:go=1\n start "
      "vital\n");
  site.ok({"setprop", "go", "1"});
  await_death(site.daemon());
  expect_equal(site.stop(), 125);
  expect_contains(site.log(), "vital is critical, and has died 5 times");
}

Test(services, leave_nothing_behind_even_when_the_daemon_is_killed) {
  for (const char* service :
       {"service s /usr/bin/python3 escape.py\n",
        "zygote py python /usr/bin/python3\nservice s escape.py\n zygote py\n"}) {
    BootSite site;
    site.write("escape.py", kEscape);
    site.serve(service);
    for (bool kills_daemon : {false, true}) {
      site.ok({"start", "s"});
      pid_t main = site.await_service("s");
      pid_t escaped = pid_in(site.await_lines("escaped"));
      unlink(site.path("escaped").c_str());
      kills_daemon ? void(site.stop(SIGKILL)) : void(site.ok({"stop", "s"}));
      await_death(main);
      await_death(escaped);
    }
    site.serve();  // which removes the cgroups of the one that was killed
  }
}

Test(services, one_that_ignores_sigterm_is_killed) {
  BootSite site;
  site.serve("service s /bin/sh -c \"trap '' TERM; echo $$ > pid; sleep 600\"\n");
  site.ok({"start", "s"});
  pid_t pid = pid_in(site.await_lines("pid"));
  site.ok({"stop", "s"});
  expect_true(!is_running(pid), "it has gone");
}

Test(system_server, is_forked_warm_and_lives_and_dies_with_its_zygote) {
  BootSite site;
  site.write("model.py", kTokenModule);
  chmod(site.write("tokens", "").c_str(), 0666);
  site.write("server.py", R"(import model, time
print(model.token, file=open('tokens', 'a'), flush=True)
time.sleep(600)
)");
  site.write("idle.py", "import time; time.sleep(600)");
  site.serve(kTokenZygote + R"(
service server ./server.py
    zygote py
    critical
    user 1000
    group 1000 1001
    capabilities NET_RAW KILL
    onrestart setprop restarted yes
service bystander idle.py
    zygote py
)");
  pid_t server = site.await_service("server");
  pid_t bystander = site.await_service("bystander");
  std::string token = site.await_lines("tokens");
  site.py("py", kPrintToken).prints(token);
  for (const char* line : {"Uid:\t1000", "Groups:\t1001 ", "CapEff:\t0000000000002020"}) {
    expect_contains(proc_file(server, "status"), line);
  }
  site.py("py", "print(*(l for l in open('/proc/self/status') if l[:4] == 'CapB'), end='')")
      .prints("CapBnd:\t0000000000000000\n");

  pid_t zygote = site.zygote_pid("py");
  kill(server, SIGKILL);
  server = site.await_service("server", server);
  zygote = site.await_zygote("py", zygote);
  site.await_property("restarted", "yes");
  site.py("py", kPrintToken).prints(site.await_lines("tokens", 2).substr(token.size()));

  kill(zygote, SIGKILL);
  site.await_service("server", server);
  expect_equal(site.service_member("server", "restarts"), "2");
  expect_equal(site.await_service("bystander"), bystander);
}
