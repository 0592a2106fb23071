// Shared memory, open files, a home and variables that a preload leaves: jobs share none of them.

#include <sched.h>

#include "base/text.h"
#include "tests/zygote/plugin_site.h"

namespace brood::test {
namespace {

Test(clean_zygote, each_job_has_its_own_copy_of_shared_memory_that_has_no_name) {
  Site site;
  std::string source = R"(
static char *plain, *written, *read_only;
static sem_t* lock;
int brood_preload(void) {
  char name[32];
  sprintf(name, "/brood-test-%d", getpid());
  lock = sem_open(name, O_CREAT | O_EXCL, 0600, 1);
  sem_unlink(name);
  plain = mmap(0, 4096, 3, MAP_SHARED | MAP_ANON, -1, 0);
  int file = memfd_create("twice", 0);
  ftruncate(file, 8192);
  written = mmap(0, 1 << 20, 3, MAP_SHARED, file, 0);
  read_only = mmap(0, 4096, PROT_READ, MAP_SHARED, file, 4096);
  *plain = written[4096] = 'a';
  return close(file);
}
int brood_main(int argc, char** argv) {
  if (fork() == 0) { ++*plain; ++written[4096]; _exit(0); }
  wait(0);
  return printf("%c %c %d", *plain, *read_only, sem_trywait(lock)) < 0;
})";
  serve_plugin(site, source, "zygote child native\n parent z");
  for (const char* zygote : {"z", "child", "z", "child", "z", "child"}) {
    site.run({"p.so"}, {"--zygote", zygote}).prints("b b 0");
  }
  site.stop();
  serve_plugin(site, source + R"(
__attribute__((constructor)) static void load(void) { pthread_t t; pthread_create(&t, 0, idle, "x"); })",
               "leave-threads");
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).prints("b b 0");
}

Test(clean_zygote, shared_memory_that_is_replaced_between_forks_is_copied_too) {
  Site site;
  serve_plugin(site, R"(
static char* memory;
void brood_in_parent(void) {
  char* old = memory;
  memory = mmap(0, 4096, 3, MAP_SHARED | MAP_ANON, -1, 0);
  if (old) munmap(old, 4096);
}
int brood_main(int argc, char** argv) { return ++*memory; })");
  for (int i = 0; i < 5; ++i) site.run({"p.so"}, kZygote).ends("exit", 1);
}

Test(clean_zygote, other_shared_memory_that_is_or_could_be_writable_is_refused_by_name) {
  Site site;
  expect_contains(refusal_of(site, R"(
int brood_preload(void) { mmap(0, 65 << 20, 3, MAP_SHARED | MAP_ANON, -1, 0); return 0; })"),
                  "p.so: a writable shared mapping of anonymous memory would be shared by all "
                  "jobs; each job gets a copy of at most 64 MiB");
  shell("chmod 666 " + site.write("table", "x"));
  std::string mapper =
      R"(int brood_preload(void) { return mmap(0, 1, PROT_READ, MAP_SHARED, open("table", MODE), 0) == MAP_FAILED; })";
  expect_contains(refusal_of(site, "#define MODE O_RDWR\n" + mapper),
                  "mapping of " + site.path("table"));
  serve_plugin(site, "#define MODE O_RDONLY\n" + mapper);
}

Test(nothing_inherited, a_job_opens_again_only_the_read_only_files_that_it_could_open_anyway) {
  Site site;
  site.write("shown/text", "abcdef");
  shell("chmod 666 " + site.write("shown/log", ""));
  site.write("hidden", "secret");
  site.write("other", "another file");
  serve_plugin(site, R"(
static int files[5];
int brood_preload(void) {
  files[0] = open("shown/text", O_RDONLY | O_CLOEXEC);
  files[1] = open("/dev/zero", O_RDWR);
  files[2] = open("shown/log", O_WRONLY);
  files[3] = open("hidden", O_RDONLY);
  files[4] = memfd_create("notes", 0);
  return lseek(files[0], 2, SEEK_SET) < 0;
}
int brood_main(int argc, char** argv) {
  char text[3] = "";
  read(files[0], text, 2);
  printf("%s", text);
  for (int i = 0; i < 5; ++i) printf(" %d", fcntl(files[i], F_GETFD));
  return 0;
})",
               fmt::format("bind {0}:{0}", site.path("shown")));
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).prints("cd 1 0 -1 -1 -1");
  site.run({"p.so"}, kZygote + Words{"--bind", site.path("other") + ":" + site.path("shown/text")})
      .prints(" -1 0 -1 -1 -1");

  std::string log = site.log();
  std::string subject = "site.rc:2: zygote z: preload " + site.path("p.so");
  expect_contains(log, subject + ": warning: jobs will find " + site.path("shown/log") + " closed");
  expect_contains(log, fmt::format("add 'bind {0}:{0}'", site.path("hidden")));
  expect_contains(log, "memfd:notes");
  expect_equal(log.find("shown/text"), std::string::npos);
}

Test(nothing_inherited, a_fork_handler_can_replace_its_librarys_descriptors) {
  Site site;
  serve_plugin(site, R"(
static int ends[2];
static void renew(void) { if (close(ends[0]) || close(ends[1]) || pipe(ends)) abort(); }
int brood_preload(void) { memfd_create("lost", 0); return pipe(ends) || pthread_atfork(0, 0, renew); }
int brood_main(int argc, char** argv) {
  char text[2] = "";
  int count = 0;
  for (int fd = 0; fd < 100; ++fd) count += fcntl(fd, F_GETFD) >= 0;
  write(ends[1], "ab", 2); read(ends[0], text, 1);
  return printf("%s %d", text, count) < 0;
})");
  for (int i = 0; i < 3; ++i) site.run({"p.so"}, kZygote).prints("a 5");
  expect_equal(site.log().find("pipe:"), std::string::npos);
}

Test(nothing_inherited, a_variable_that_a_fork_handler_sets_is_the_jobs_own) {
  Site site;
  serve_plugin(site, R"(
static void note(void) { setenv("FORKED", "yes", 1); }
int brood_preload(void) { return pthread_atfork(0, 0, note); }
int brood_main(int argc, char** argv) { return printf("%s %s", getenv("FORKED"), getenv("A")) < 0; })");
  site.run({"p.so"}, kZygote + Words{"--env", "A=1"}).prints("yes 1");
}

Test(nothing_inherited, only_the_time_zone_is_kept_of_what_a_preload_put_in_the_environment) {
  Site site;
  serve_plugin(site, R"(
int brood_preload(void) { setenv("TZ", "JST-9", 1); tzset(); return setenv("TOKEN", "secret", 1); }
int brood_main(int argc, char** argv) {
  time_t start = 0;
  return printf("%d %d", localtime(&start)->tm_hour, getenv("TOKEN") != 0) < 0;
})");
  site.run({"p.so"}, kZygote).prints("9 0");
  expect_contains(site.log(), "warning: jobs will not inherit TOKEN, which preloading set");
  expect_equal(site.log().find("secret"), std::string::npos);
}

const std::string kUsesItsHome = R"(
static char home[100];
static int run(const char* script) { setenv("OLD", home, 1); fflush(0); return system(script) != 0; }
int brood_preload(void) { strcpy(home, getenv("HOME")); return run(SCRIPT); }
int brood_main(int argc, char** argv) { return run(argv[1]); }
)";

Test(home, a_job_has_its_own_copy_under_the_same_path_without_the_caches) {
  Site site;
  serve_plugin(
      site,
      R"(#define SCRIPT "cd; mkdir -p .cache/lib; echo a >.cache/lib/old; echo b >$TMPDIR/note;" \
    "ln -s note link; head -c 2000000 /dev/zero >large")" +
          ("\n" + kUsesItsHome));
  for (int i = 0; i < 2; ++i) {
    site.run({"p.so",
              "cd $OLD; find . -mindepth 1 | sort; cat link; echo c >>note; >.cache/lib/new"},
             kZygote)
        .prints("./.cache\n./.cache/lib\n./link\n./note\nb\n");
  }
  expect_contains(site.log(), "warning: jobs will not find /var/brood-home/large");
  expect_true(access("/var/brood-home", F_OK) != 0, "the host has no trace of the home");
}

Test(home, a_child_zygote_has_its_parents_files_and_not_its_siblings) {
  Site site;
  for (const char* name : {"a", "b"}) {
    site.plugin(fmt::format("{}.so", name), fmt::format("{}#define SCRIPT \"cd; cp parent {}\"\n{}",
                                                        kHeaders, name, kUsesItsHome));
  }
  serve_plugin(site, "#define SCRIPT \"cd; echo text >parent\"\n" + kUsesItsHome,
               "zygote a native\n parent z\n preload ./a.so\n"
               "zygote b native\n parent z\n preload ./b.so\n");
  site.run({"p.so", "cd; ls"}, kZygote).prints("parent\n");
  site.run({"p.so", "cd; ls; cat a"}, {"--zygote", "a"}).prints("a\nparent\ntext\n");
  site.run({"p.so", "cd; ls"}, {"--zygote", "b"}).prints("b\nparent\n");
}

Test(home, a_preload_still_sees_the_hosts_var) {
  Site site;
  serve_plugin(site, "#define SCRIPT \"ls -d /var/lib/* /var/run/ >~/seen\"\n" + kUsesItsHome);
  site.run({"p.so", "cat ~/seen"}, kZygote).prints(shell("ls -d /var/lib/* /var/run/"));
}

Test(home, a_service_has_the_hosts_own_var) {
  Site site;
  serve_plugin(site, "#define SCRIPT \"true\"\n" + kUsesItsHome,
               "service look p.so \"stat -c var=%d:%i /var\"\n zygote z\n oneshot\n"
               "on init\n start look\n");
  std::string wanted = shell("stat -c var=%d:%i /var");
  wait_for([&] { return site.log().find("var=") != std::string::npos; }, "the service");
  expect_contains(site.log(), wanted);
}

Test(native, libraries_size_their_pools_for_the_sections_cpuset) {
  Site site;
  serve_plugin(site, R"(
static cpu_set_t seen;
int brood_preload(void) { return sched_getaffinity(0, sizeof seen, &seen); }
int brood_main(int argc, char** argv) { return printf("%d", CPU_COUNT(&seen)) < 0; })",
               fmt::format("cpuset {}", sched_getcpu()));
  site.run({"p.so"}, kZygote).prints("1");
  expect_equal(
      shell(fmt::format("grep Cpus_allowed: /proc/{}/status", site.zygote_figure("z", "pid"))),
      shell("grep Cpus_allowed: /proc/self/status"));
}

}  // namespace
}  // namespace brood::test
