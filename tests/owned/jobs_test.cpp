// The jobs of an owned zygote are warm, and are confined and judged as any job is.

#include "tests/owned/owned_site.h"

namespace brood::test {
namespace {

constexpr const char* kProbe = R"(
import os, random, resource, signal, socket, sys, threading
status = dict(line.split(":\t") for line in open("/proc/self/status").read().splitlines() if ":\t" in line)
print({key: status[key] for key in status if key.startswith(("Cap", "Sig", "Uid", "Gid", "NoNew", "Umask")) and key != "SigQ"})
print(status["Seccomp"], os.getpid(), os.getppid(), os.getsid(0), os.getgroups(), os.getcwd())
print(sorted(os.listdir("/proc/self/fd")), [name for name in os.listdir("/proc") if name.isdigit()])
print(sorted(os.environ.items()), socket.gethostname(), socket.if_nameindex(), os.listdir("/tmp"))
print(os.popen("whoami; touch /usr/x 2>&1; echo kept > /storage/f; cat /storage/f").read())
print(os.statvfs("/tmp").f_blocks, resource.getrlimit(resource.RLIMIT_NOFILE))
print(threading.get_native_id(), signal.pthread_kill(threading.get_ident(), 0))
for name in ("memory.max", "memory/memory.limit_in_bytes"):
    if os.path.exists("/sys/fs/cgroup/" + name):
        print(open("/sys/fs/cgroup/" + name).read())
print(open("/proc/self/cgroup").read() == "0::/\n")
open("/tmp/mine", "w").close()
)";

Test(owned_jobs, a_job_finds_what_a_job_of_a_trusted_zygote_does) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app("", fmt::format("zygote trusted python {}\npreload ./app.py\n", kPython),
                   origin);
    for (const Words& flags : {Words{}, Words{"--memory", "99M", "--env", "A=b", "--umask", "077"},
                               Words{"--scratch", "8M"}}) {
      Job trusted = site.run({"-c", kProbe}, Words{"--zygote", "trusted", "--tenant", "a"} + flags);
      trusted.ends("ok", 0);
      site.app(kProbe, flags).prints(trusted.out);
    }
  }
}

Test(owned_jobs, jobs_share_the_preload_and_nothing_else) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app("import os, random\nborn = os.urandom(8).hex()\nseen = []", "", origin);
    wait_for([&] { return site.zygote_figure("app", "spares") == 2; }, "the spares");
    const char* code = "import app, random; print(app.born, app.seen); app.seen += [1]";
    Job first = site.app(code);
    expect_equal(first.report.text("warm") + first.report.text("preloaded"), "truetrue");
    site.app(code).prints(first.out);
    const char* draw = "import random; print(random.random())";
    expect_true(site.app(draw).out != site.app(draw).out, "each has its own seeds");
  }
}

Test(owned_jobs, verdicts_come_from_the_kernel) {
  OwnedSite site;
  site.serve_app("", "tenant a\nmemory 400M\n");
  site.app("raise SystemExit(7)").ends("exit", 7);
  site.app("import os; os.abort()").ends("signal", 134);
  site.app("b'x' * (99 << 20)", {"--memory", "40M"}).ends("memory", 137);
  site.app("import time; time.sleep(300)", {"--timeout", "200ms"}).ends("timeout", 124);
  site.app("while True: pass", {"--cpu-time", "200ms"}).ends("cpu-time", 124);
  site.app("while True: print('x')", {"--output", "1K"}).ends("output", 137);
  site.app("import os; os.system('sleep 300 &')").ends("ok", 0);
  site.app("import os; os.fork()", {"--pids", "1"}).ends("exit", 1);
  site.app("open('/storage/f', 'w')", {"--storage", "read"}).ends("exit", 1);
  site.app("print('on one')", {"--cpuset", "0", "--cpus", "0.5"}).prints("on one\n");
}

Test(owned_jobs, a_narrower_profile_holds_on_top_of_the_zygotes) {
  OwnedSite site;
  site.serve_app("import ctypes; libc = ctypes.CDLL(None)");
  Words strict = {"--seccomp", "strict"};
  site.app("print(1)", strict).prints("1\n");
  Job forked = site.app("import os; os.fork()", strict);
  forked.ends("seccomp", 159);
  expect_equal(forked.report.text("syscall"), "clone");
  // The zygote's filter refuses this call too, so the kernel cannot ask the daemon, and kills.
  site.app("import app; app.libc.chroot(b'/')", strict).ends("signal", 159);
  site.app("import app; print(app.libc.chroot(b'/'))").prints("-1\n");
  site.app("import os; os.fork()", {"--seccomp", "compute"}).ends("exit", 1);
}

Test(owned_jobs, a_section_may_lower_a_limit_that_the_daemon_had_raised) {
  OwnedSite site;
  site.start_brood_by({"/usr/bin/prlimit", "--nofile=1024:4096", built("bin/brood")});
  site.serve_app("", "rlimit nofile 100 200\n");
  site.app("import resource; print(resource.getrlimit(resource.RLIMIT_NOFILE))")
      .prints("(100, 200)\n");
}

Test(owned_jobs, a_file_that_the_tenant_could_write_to_reaches_stdin_as_a_copy) {
  OwnedSite site;
  site.serve_app("");
  std::string path = site.write("input", "of the host");
  shell("chmod 666 " + path);
  Fd input = must(open_file(path, O_RDONLY));
  Pipe output = must(make_pipe());
  int fds[] = {input.get(), output.write.get(), STDERR_FILENO};
  Words argv = {"-c", "import os; print(input(), os.readlink('/proc/self/fd/0'))"};
  expect_equal(
      site.connect().ask(run_request(argv, R"("zygote":"app","tenant":"a")"), fds).text("verdict"),
      "ok");
  output.write.reset();
  expect_contains(must(read_all(output.read.get())), "of the host /memfd:stdin");
}

Test(owned_jobs, a_section_may_let_its_jobs_be_debugged) {
  OwnedSite site;
  site.serve_app("import ctypes; libc = ctypes.CDLL(None)", "seccomp debug\n");
  const char* trace =
      "import app, os; os.wait() if os.fork() else print(app.libc.ptrace(0, 0, 0, 0))";
  site.app(trace).prints("0\n");
  site.app(trace, {"--seccomp", "default"}).prints("-1\n");
}

Test(owned_jobs, running_jobs_outlive_their_zygote_and_the_next_one_starts_it_again) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app("", "", origin);
    Command job = site.start({"-c", "print('up', flush=True); exit(int(input()))"}, kApp);
    job.read_line();
    pid_t first = site.zygote();
    kill(first, SIGKILL);
    wait_for([&] { return site.zygote() != first; }, "the daemon to notice");
    site.app("print('again')").prints("again\n");
    expect_equal(job.finish("5\n").code, 5);
  }
}

Test(owned_jobs, a_preload_may_leave_threads_files_and_a_home) {
  for (const std::string& origin : kOrigins) {
    OwnedSite site;
    site.serve_app(R"(
import os, threading, time
threading.Thread(target=time.sleep, args=(300,), daemon=True).start()
table = open("/etc/services")
with open(os.path.expanduser("~/note"), "w") as note:
    note.write("from home"))",
                   "leave-threads\n", origin);
    site.app("import app; print(open('/tmp/note').read(), len(app.table.read()) > 0)")
        .prints("from home True\n");
  }
}

Test(owned_jobs, numpy_and_pandas_work_with_and_without_a_parent) {
  OwnedSite site;
  site.serve_app("import pandas; frame = pandas.DataFrame({'v': [1, 2, 3]})",
                 fmt::format("zygote base python {}\npreload pandas\n"
                             "zygote kid python\nparent base\nowner a\npreload ./app.py\n",
                             kPython));
  for (const char* zygote : {"app", "kid"}) {
    site.run({"-c", "import app; print(app.frame.v.sum())"}, {"--zygote", zygote, "--tenant", "a"})
        .prints("6\n");
  }
}

Test(owned_jobs, an_interpreter_outside_usr_is_shown_with_its_environment) {
  OwnedSite site;
  shell(
      fmt::format("{} -m venv --without-pip '{}' && echo 'name = \"venv\"' > "
                  "$(echo '{}'/lib/*/site-packages)/shop.py",
                  kPython, site.path("env"), site.path("env")));
  site.serve("zygote app python ./env/bin/python\nowner a\npreload shop\n");
  site.app("import shop; print(shop.name)").prints("venv\n");
}

constexpr const char* kPlugin = R"(
#include <stdio.h>
#include <unistd.h>
static int saw_the_host;
__attribute__((constructor)) static void look(void) { saw_the_host = access(SECRET, F_OK) == 0; }
int brood_main(int argc, char** argv) { return printf("%d %s\n", saw_the_host, argv[1]) < 0; }
)";

constexpr const char* kProgram = R"(
#include <brood/zygote.h>
#include <stdio.h>
#include <unistd.h>
int main(void) {
  int saw_the_host = access(SECRET, F_OK) == 0 || brood_zygote_share(SECRET) == 0;
  const struct brood_job* job = brood_zygote_serve(NULL);
  return printf("%d %s\n", saw_the_host || access(SECRET, F_OK) == 0, job->argv[1]) < 0;
}
)";

Test(owned_jobs, plugins_and_programs_are_confined_with_or_without_a_rootfs) {
  OwnedSite site;
  std::string secret = fmt::format("#define SECRET {}\n", quoted(site.write("secret", "x")));
  site.plugin("libp.so", secret + kPlugin);
  site.program("host", secret + kProgram);
  shell(
      fmt::format("mkdir {0} && cd {0} && cp -L --parents /bin/sh $(ldd /bin/sh {1} | "
                  "grep -o '[[:space:]]/[^ ]*' | grep -v brood) .",
                  site.path("image"), built("libexec/brood/brood-native")));
  for (std::string rootfs : {"", "rootfs ./image\n"}) {
    site.serve(
        fmt::format("zygote base native\n{0}"
                    "zygote kid native\nparent base\nowner a\npreload ./libp.so\n"
                    "zygote plug native\nowner a\npreload ./libp.so\n{0}"
                    "zygote prog program ./host\nowner a\n{0}",
                    rootfs));
    for (const char* zygote : {"kid", "plug", "prog"}) {
      site.run({"libp.so", zygote}, {"--zygote", zygote, "--tenant", "a"})
          .prints(fmt::format("0 {}\n", zygote));
    }
    expect_equal(site.stop(), 0);
  }
}

}  // namespace
}  // namespace brood::test
