// Each system call that builds a sandbox fails in turn. The job is then refused, or it finds all
// as it would have been: so no result that matters goes unchecked.

#include <sys/syscall.h>

#include <algorithm>
#include <set>

#include "base/files.h"
#include "tests/faults/saboteur.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Leaves the zygote untidy, and prints what a job can find out about its confinement.
constexpr const char* kInspector = R"(
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <mntent.h>
#include <net/if.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>
static const char* const kSpaces[] = {"/proc/self/ns/ipc", "/proc/self/ns/net", "/proc/self/ns/uts"};
static long zygotes[3], zygotes_seed;
static long inode(const char* path) { struct stat info = {0}; stat(path, &info); return info.st_ino; }
int brood_preload(void) {
  for (int i = 0; i < 3; ++i) zygotes[i] = inode(kSpaces[i]);
  zygotes_seed = *(long*)getauxval(AT_RANDOM);
  for (int number = 1; number < NSIG; ++number) signal(number, SIG_IGN);
  return dup2(open("/etc/passwd", O_RDONLY), 900) < 0;
}
static void show(const char* path, const char* part, int whole) {
  char line[512];
  FILE* file = fopen(path, "r");
  while (file && fgets(line, sizeof line, file)) if (strstr(line, part)) fputs(whole ? line : part, stdout);
  if (file) fclose(file);
}
int brood_main(int argc, char** argv) {
  getppid();
  struct stat info;
  for (int fd = 0; fd < 1000; ++fd) if (fstat(fd, &info) == 0) printf("fd %d %o\n", fd, info.st_mode & S_IFMT);
  const char* parts[] = {"Name", "Umask", "Uid", "Gid", "Groups", "SigBlk", "SigIgn", "Cap", "NoNew", "Seccomp", 0};
  for (const char** part = parts; *part; ++part) show("/proc/self/status", *part, 1);
  const char* files[] = {"/proc/self/limits", "/proc/self/oom_score_adj", "/etc/passwd", "/etc/group", "/storage/f", 0};
  for (const char** file = files; *file; ++file) show(*file, "", 1);
  show("/proc/self/cgroup", "/job-", 0);
  // Another thread clones the cgroups' mounts, so their place in the table varies.
  for (int cgroups = 0; cgroups < 2; ++cgroups) {
    FILE* mounts = setmntent("/proc/self/mounts", "r");
    for (struct mntent* mount; (mount = getmntent(mounts));) {
      if (!strncmp(mount->mnt_type, "cgroup", 6) != cgroups) continue;
      stat(mount->mnt_dir, &info);
      printf("%s %s %o %d\n", mount->mnt_dir, mount->mnt_opts, info.st_mode, info.st_uid);
    }
  }
  for (char** variable = environ; *variable; ++variable) puts(*variable);
  for (int i = 0; i < 3; ++i) printf("%s %d\n", kSpaces[i], inode(kSpaces[i]) == zygotes[i]);

  char host[64] = "", folder[64] = "";
  gethostname(host, sizeof host);
  struct ifreq loopback = {.ifr_name = "lo"};
  ioctl(socket(AF_INET, SOCK_DGRAM, 0), SIOCGIFFLAGS, &loopback);
  printf("%s %s %x pid %d %d nice %d %ld seed %d\n", host, getcwd(folder, sizeof folder), loopback.ifr_flags,
         getpid(), getsid(0), getpriority(PRIO_PROCESS, 0), syscall(SYS_ioprio_get, 1, 0),
         zygotes_seed == *(long*)getauxval(AT_RANDOM));
  struct __user_cap_data_struct held[2] = {{1}};
  syscall(SYS_capget, &(struct __user_cap_header_struct){_LINUX_CAPABILITY_VERSION_3, 1}, held);
  printf("keeper %x %x\n", held[0].effective, held[0].permitted | held[1].permitted);
  // A process may have only so many Landlock layers.
  int room = 0, layer = syscall(SYS_landlock_create_ruleset, &(long){1}, sizeof(long), 0);
  while (room < 99 && syscall(SYS_landlock_restrict_self, layer, 0) == 0) ++room;
  return printf("room for %d layers\n", room) < 0;
})";

// The kernel carries these out whatever happens, or they fail only for a wrong argument.
bool cannot_fail(const SystemCall& call) {
  constexpr uint64_t kCalls[] = {SYS_close,           SYS_exit,     SYS_exit_group, SYS_futex,
                                 SYS_getpid,          SYS_gettid,   SYS_geteuid,    SYS_umask,
                                 SYS_set_robust_list, SYS_shutdown, SYS_getuid};
  return std::ranges::find(kCalls, call.number) != std::end(kCalls);
}

class Sweep {
 public:
  Sweep() {
    site_.plugin("p.so", kInspector);
    site_.write("open.json", R"({"defaultAction": "SCMP_ACT_ALLOW"})");
    site_.serve(
        "zygote exec exec\npool 0 0\n"
        "zygote early native\npreload ./p.so\npool 0 0\n"
        "zygote late native\npreload ./p.so\npool 0 0\nseccomp ./open.json\n");
    site_.sh("echo mine >/storage/f", {"--tenant", "a"}).prints("");
  }

  pid_t zygote(const std::string& name) const {
    return static_cast<pid_t>(site_.zygote_figure(name, "pid"));
  }

  // Builders start as they are needed.
  std::vector<pid_t> builders() const {
    for (int i = 0; i < 8; ++i) run({"--zygote", "early"});
    return children_named(site_.daemon(), "brood-builder");
  }

  // Returns how many of the child's calls were made to fail.
  int fail_each_call(const std::vector<pid_t>& parents, const Words& flags) {
    run(flags);
    Saboteur watcher(parents, std::nullopt);
    Job usual = run(flags);
    std::vector<SystemCall> calls = watcher.finish();
    expect_contains(usual.out, "keeper 0 0\n");

    int failed = 0;
    std::string unchecked;
    for (size_t i = 0; i < calls.size(); ++i) {
      if (cannot_fail(calls[i]) || !is_new(calls, i)) continue;
      Saboteur saboteur(parents, Saboteur::Target{i, calls[i]});
      Job job = run(flags);
      std::vector<SystemCall> seen = saboteur.finish();
      if (seen.size() == i + 1 && seen[i] == calls[i]) ++failed;
      bool stopped = job.code == 125 && job.out.empty();
      // A keeper's last calls wait for the job, so it may have begun by the time that one fails.
      bool is_wait = calls[i].number == SYS_recvfrom || calls[i].number == SYS_recvmsg;
      if (is_wait && job.code != 0) stopped = usual.out.starts_with(job.out);
      if (stopped || (job.code == 0 && job.out == usual.out)) continue;
      size_t line =
          job.out.rfind('\n', std::ranges::mismatch(job.out, usual.out).in1 - job.out.begin() - 1) +
          1;
      unchecked +=
          fmt::format("call {} (number {}, option {}): exit {} [{}] with [{:.60}] for [{:.60}]\n",
                      i, calls[i].number, calls[i].option, job.code, job.err, job.out.substr(line),
                      usual.out.substr(line));
    }
    expect_equal(unchecked, "");
    run(flags).prints(usual.out);
    wait_for([this] { return !has_sandboxes(site_.daemon()); }, "the last keeper to go");
    return failed;
  }

 private:
  Job run(const Words& flags) const {
    return site_.run({"p.so"}, flags + Words{"--tenant", "a", "--scratch", "1M", "--priority", "19",
                                             "--ioprio", "idle", "--oom_score_adjust", "500",
                                             "--rlimit", "nofile=1000", "--nice-name", "worker"});
  }

  // A loop, or a step that an earlier sweep had, is not gone through again.
  bool is_new(const std::vector<SystemCall>& calls, size_t index) {
    auto at = [&calls](size_t i) { return calls.begin() + static_cast<ptrdiff_t>(i); };
    return tried_
        .emplace(at(index - std::min<size_t>(index, 3)), at(std::min(index + 2, calls.size())))
        .second;
  }

  Site site_;
  std::set<std::vector<SystemCall>> tried_;  // each with the calls around it
};

}  // namespace

Test(each_call, of_a_spare_may_fail) {
  Sweep sweep;
  expect_true(sweep.fail_each_call({sweep.zygote("early")}, {"--zygote", "early"}) > 60,
              "every step was reached");
  expect_true(sweep.fail_each_call({sweep.zygote("late")}, {"--zygote", "late"}) > 3,
              "a filter that comes with the request was reached");
}

Test(each_call, of_a_keeper_may_fail) {
  Sweep sweep;
  std::vector<pid_t> builders = sweep.builders();
  expect_true(sweep.fail_each_call(builders, {"--zygote", "early"}) > 40,
              "every step of a light keeper was reached");
  expect_true(sweep.fail_each_call(builders, {"--zygote", "early", "--bind", "/usr:/mnt"}) > 40,
              "every step of a forked keeper was reached");
}

}  // namespace brood::test
