// The zygote library, through the kinds `native` and `program`. Guarantees 3 and 4 of
// docs/security.md are here: nothing is inherited, and the zygote is clean.

#include <set>

#include "base/files.h"
#include "base/text.h"
#include "tests/zygote/plugin_site.h"

namespace brood::test {

Test(native, preloaded_state_reaches_each_job_untouched_by_the_others) {
  Site site;
  serve_plugin(site, R"(
static int loads, calls;
int brood_preload(void) { loads = getpid(); return 0; }
int brood_main(int argc, char** argv) { printf("%d %d %s %s", loads, ++calls, argv[0], argv[1]); return argc; }
int other(int argc, char** argv) { return 7; })");
  for (int i = 0; i < 5; ++i) {
    Job job = site.run({"p.so", "x"}, kZygote);
    job.ends("exit", 2);
    expect_equal(job.out, fmt::format("{} 1 p.so x", site.zygote_figure("z", "pid")));
  }
  site.run({"p.so:other"}, kZygote).ends("exit", 7);
}

Test(native, hooks_run_in_order_and_only_the_last_is_inside_the_job) {
  Site site;
  serve_plugin(site, R"(
static char order[8];
static int forks, returns;
void brood_before_fork(void) { ++forks; strcpy(order, "b"); }
void brood_in_parent(void) { ++returns; }
static void in_atfork(void) { strcat(order, "a"); }
int brood_preload(void) { return pthread_atfork(0, 0, in_atfork); }
void brood_in_spare(void) { strcat(order, "s"); }
void brood_in_child(void) { strcat(order, "c"); show("/proc/self/status", "CapPrm"); }
int brood_main(int argc, char** argv) { printf("%s %d", order, forks - returns); return 0; })");
  for (int i = 0; i < 3; ++i)
    site.run({"p.so"}, kZygote).prints("CapPrm:\t0000000000000000\nbasc 1");
}

Test(native, a_plugin_that_is_not_preloaded_runs_its_constructor_confined) {
  Site site;
  std::string late = site.plugin("late.so", kHeaders + R"(
__attribute__((constructor)) static void load(void) { show("/proc/self/status", "Seccomp:"); show("/proc/self/status", "CapPrm"); }
int brood_main(int argc, char** argv) { return 0; })");
  site.serve("zygote z native");
  site.run({"/p.so"}, kZygote + Words{"--bind", late + ":/p.so"})
      .prints("Seccomp:\t2\nCapPrm:\t0000000000000000\n");
  site.run({late}, kZygote).ends("exit", 127);
  site.run({"/etc/services"}, kZygote).ends("exit", 126);
  expect_contains(site.run({"libm.so.6:nothing"}, kZygote).err, "has no function 'nothing'");
}

Test(native, a_job_ends_as_a_program_does) {
  Site site;
  serve_plugin(site, R"(
int brood_preload(void) { printf("only in the log"); return 0; }
static void bye(void) { printf(" atexit"); }
int brood_main(int argc, char** argv) { if (argc > 1) abort(); printf("unflushed"); return atexit(bye); })");
  site.run({"p.so"}, kZygote).prints("unflushed atexit");
  site.run({"p.so", "abort"}, kZygote).ends("signal", 134);
}

Test(native, a_bad_plugin_is_named_with_its_line) {
  Site site;
  expect_contains(site.serve_fails(kConfig),
                  "site.rc:2: zygote z: preload " + site.path("p.so") + ": no such file");
  site.write("p.so", "text");
  expect_contains(site.serve_fails(kConfig), "site.rc:2: zygote z: preload " + site.path("p.so"));
  expect_contains(refusal_of(site, "int brood_preload(void) { return 5; }"),
                  "p.so: brood_preload returned 5");
  expect_contains(refusal_of(site, "int brood_preload(void) { abort(); }"),
                  "p.so: it was killed by SIGABRT");
  expect_contains(refusal_of(site, "int absent(void); int f(void) { return absent(); }"),
                  "undefined symbol: absent");
}

Test(program, any_program_becomes_a_zygote_and_returns_through_its_protected_frames) {
  Site site;
  site.write("data/weights", "shared\n");
  std::string host = site.program("host", kHeaders + R"(
static void in_child(void* context) { ++*(int*)context; }
int main(int argc, char** argv) {
  int calls = 0;
  struct brood_zygote_hooks hooks = {sizeof hooks, &calls, .in_child = in_child};
  if (brood_zygote_share("data") != 0) brood_zygote_fail(brood_zygote_error());
  const char* entry = brood_zygote_preloads()[0];
  const struct brood_job* job = brood_zygote_serve(&hooks);
  printf("%s %s %d %s %lu ", argv[1], entry, calls, getenv("A"), getauxval(AT_SECURE));
  show(job->argv[0], "");
  return 0;
})");
  expect_contains(Command({host}).finish().err, "this program is a zygote");
  site.serve("zygote z program ./host --flag\npreload thing");
  site.run({site.path("data/weights")}, kZygote + Words{"--env", "A=1"})
      .prints("--flag thing 1 1 0 shared\n");
}

Test(program, one_that_never_serves_is_an_error) {
  Site site;
  expect_contains(site.serve_fails("zygote z program /bin/true"),
                  "before it called brood_zygote_serve");
  expect_contains(site.serve_fails("zygote z program ./missing"), "site.rc:1: zygote z");
}

Test(nothing_inherited, descriptors_signals_session_and_environment_are_the_jobs_own) {
  Site site;
  serve_plugin(site, R"(
static void handler(int number) {}
int brood_preload(void) {
  sigset_t set; sigemptyset(&set); sigaddset(&set, SIGUSR2); sigprocmask(SIG_BLOCK, &set, 0);
  signal(SIGUSR1, handler); signal(SIGTERM, SIG_IGN); signal(SIGCHLD, SIG_IGN);
  setenv("FROM_PRELOAD", "1", 1); umask(0777);
  return dup2(open("/etc/passwd", O_RDONLY), 900) < 0;
}
void brood_in_spare(void) { open("/dev/zero", O_RDONLY); }
int brood_main(int argc, char** argv) {
  for (int fd = 0; fd < 1000; ++fd) if (fcntl(fd, F_GETFD) >= 0) printf("%d ", fd);
  printf("%d %o\n", getsid(0) == getpid(), umask(0));
  for (char** variable = environ + 1; *variable; ++variable) puts(*variable);
  show("/proc/self/status", "SigBlk"); show("/proc/self/status", "SigIgn"); show("/proc/self/status", "SigCgt");
  return 0;
}
int proc(int argc, char** argv) {
  fflush(0);
  return system("tr '\\0' ' ' </proc/$PPID/cmdline; tr '\\0' '\\n' </proc/$PPID/environ | tail -1; cat /proc/$PPID/comm");
})");
  for (const char* profile : {"default", "strict"}) {
    site.run({"p.so"}, kZygote + Words{"--seccomp", profile})
        .prints(fmt::format(
            "0 1 2 1 "
            "22\nHOME=/tmp\nLANG=C.UTF-8\nSigBlk:\t{0:016}\nSigIgn:\t{0:016}\nSigCgt:\t{0:016}\n",
            0));
  }
  site.run({"p.so:proc", "arg"}, kZygote + Words{"--env", "A=1", "--nice-name", "nice"})
      .prints("nice arg A=1\nnice\n");
}

Test(nothing_inherited, each_job_has_its_own_canary_and_seeds) {
  Site site;
  serve_plugin(site, R"(
int brood_preload(void) { srand(getpid()); srand48(getpid()); return 0; }
int brood_main(int argc, char** argv) {
  unsigned long canary;
#ifdef __x86_64__
  __asm__("mov %%fs:0x28, %0" : "=r"(canary));
#else
  extern unsigned long __stack_chk_guard; canary = __stack_chk_guard;
#endif
  printf("%lx %lx %d%d %ld%ld", canary, ((long*)getauxval(AT_RANDOM))[1], rand(), rand(), lrand48(), lrand48());
  return 0;
})");
  std::set<std::string> seen;
  for (int i = 0; i < 4; ++i) {
    std::string out = site.run({"p.so"}, kZygote).out;
    for (std::string_view word : split(out, ' ')) seen.emplace(word);
  }
  expect_equal(seen.size(), 16U);
}

Test(nothing_inherited, an_unseeded_rand_gives_what_it_gives_any_program) {
  Site site;
  serve_plugin(
      site,
      R"(int brood_main(int argc, char** argv) { printf("%d %ld", rand(), lrand48()); return 0; })");
  std::string plain =
      site.program("plain", kHeaders + R"(int main() { printf("%d %ld", rand(), lrand48()); })");
  site.run({"p.so"}, kZygote).prints(shell(plain));
}

Test(nothing_inherited, a_jobs_memory_holds_no_byte_of_another_request) {
  Site site;
  // It is given the secret backwards, so that its own request does not match.
  serve_plugin(site, R"(
int brood_main(int argc, char** argv) {
  size_t size = strlen(argv[1]), found = 0;
  char line[512], *low, *high, mode[5];
  for (FILE* maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);) {
    if (sscanf(line, "%p-%p %4s", &low, &high, mode) != 3 || strncmp(mode, "rw", 2)) continue;
    for (size_t same; low + size <= high; ++low, found |= same == size)
      for (same = 0; same < size && low[same] == argv[1][size - 1 - same];) ++same;
  }
  return found;
})");
  std::string secret = "a-secret-of-tenant-a";
  std::string backwards(secret.rbegin(), secret.rend());
  Words flags = {"--tenant", "a", "--env", "S=" + secret, "--bind", "/usr:/" + secret};
  site.run({"p.so", backwards, secret}, kZygote + flags).ends("exit", 1);
  site.run({"p.so", backwards, secret}, kZygote).ends("exit", 1);
  for (int i = 0; i < 10; ++i) site.run({"p.so", backwards}, kZygote).ends("ok", 0);
}

Test(clean_zygote, preloading_has_no_effective_privilege_and_sees_no_tenants_files) {
  Site site;
  site.sh("echo secret >/storage/f", {"--tenant", "a"}).prints("");
  serve_plugin(site, R"(
int brood_preload(void) {
  printf("root=%d\n", geteuid() == 0); show("/proc/self/status", "CapEff"); fflush(0);
  return system("grep CapPrm /proc/self/status");
})");
  // One by one, since the daemon's own lines may come between them.
  for (const char* line :
       {"root=0\n", "CapEff:\t0000000000000000\n", "CapPrm:\t0000000000000000\n"}) {
    expect_contains(site.log(), line);
  }
  if (geteuid() != 0) return;  // an ordinary user may look into neither place
  std::string seen_by_zygote =
      fmt::format("/proc/{}/root{}", site.zygote_figure("z", "pid"), site.path("state"));
  expect_equal(shell("find " + site.path("state") + " -name f | wc -l"), "1\n");
  expect_equal(shell("find " + seen_by_zygote + " -name f 2>/dev/null | wc -l"), "0\n");
}

Test(clean_zygote, a_plugin_in_a_private_folder_still_loads) {
  Site site;
  shell("chmod 700 " + site.path());
  serve_plugin(
      site,
      R"(int brood_main(int argc, char** argv) { show("/proc/self/status", "CapEff"); return 0; })");
  site.run({"p.so"}, kZygote).prints("CapEff:\t0000000000000000\n");
}

Test(clean_zygote, python_starts_without_privilege_though_brood_lies_in_a_private_folder) {
  Site site;
  shell(fmt::format("mkdir -m 700 {0}; cd '{1}'; cp -a bin lib libexec {0}", site.path("closed"),
                    built("")));
  site.start_brood_by({site.path("closed/bin/brood")});
  site.write("probe.py", "held = open('/proc/self/status').read().split('CapEff:')[1].split()[0]");
  site.serve(fmt::format("zygote z python {}\npreload probe.py", kPython));
  site.run({"-c", "import probe; print(int(probe.held, 16))"}, kZygote).prints("0\n");
}

Test(native, a_plugin_job_finds_libc_mapped_and_cannot_write_to_it) {
  Site site;
  site.plugin("libmaps.so", R"(#include <stdio.h>
#include <string.h>
int brood_main(int argc, char** argv) {
  FILE* maps = fopen("/proc/self/smaps", "r");
  char line[500], mode[5] = "";
  int is_libc = 0, copied = 0;
  while (fgets(line, sizeof line, maps)) {
    if (sscanf(line, "%*x-%*x %4s", mode) == 1) is_libc = strstr(line, "/libc.so") != NULL;
    if (is_libc && mode[2] == 'x' && sscanf(line, "Anonymous: %d", &copied) == 1) {
      printf("%s %d\n", mode, copied > 0);
    }
  }
  return 0;
})");
  site.serve("zygote plug native\npreload ./libmaps.so");
  static const char kReadOnly = 1;  // a host may forbid this, with proc_mem.force_override
  bool may_write = pwrite(must(open_file("/proc/self/mem", O_WRONLY)).get(), &kReadOnly, 1,
                          reinterpret_cast<off_t>(&kReadOnly)) == 1;
  site.run({"libmaps.so"}, {"--zygote", "plug"}).prints(may_write ? "r-xp 1\n" : "r-xp 0\n");
}

}  // namespace brood::test
