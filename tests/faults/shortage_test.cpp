// When something runs out, no payload runs half confined, the error names the cause, and service
// resumes.

#include <sched.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <set>

#include "base/files.h"
#include "base/text.h"
#include "tests/cgroups/member.h"
#include "tests/support/ordinary_user.h"

namespace brood::test {
namespace {

// Returns the limit that it had.
rlimit limit_descriptors(pid_t daemon, rlim_t most) {
  rlimit usual{};
  expect_equal(prlimit(daemon, RLIMIT_NOFILE, nullptr, &usual), 0);
  rlimit scarce{most, usual.rlim_max};
  expect_equal(prlimit(daemon, RLIMIT_NOFILE, &scarce, nullptr), 0);
  return usual;
}

// Each user namespace has limits of its own. The kernel refuses to enter the one that the caller is
// in, so this cannot change the host's.
void limit_namespaces(pid_t daemon, const std::string& kind, int most) {
  Fd theirs = must(open_file(fmt::format("/proc/{}/ns/user", daemon), O_RDONLY));
  std::string setting = fmt::format("/proc/sys/user/max_{}_namespaces", kind);
  pid_t child = fork();
  if (child == 0) {
    bool entered = setns(theirs.get(), CLONE_NEWUSER) == 0;
    _exit(entered && write_file_at(AT_FDCWD, setting, std::to_string(most)) ? 0 : 1);
  }
  int status = -1;
  waitpid(child, &status, 0);
  expect_equal(status, 0);
}

}  // namespace

Test(shortage, service_resumes_after_the_daemon_runs_out_of_descriptors) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  client.run({"true"}, R"("tenant":"a")");
  rlimit usual = limit_descriptors(site.daemon(), 4);

  // One more descriptor each time, so that every place which needs one goes without in turn.
  int refusals = 0;
  for (rlim_t most = 8;; ++most) {
    limit_descriptors(site.daemon(), most);
    Message reply =
        client.run({"grep", "-c", "^CapPrm:.0*$", "/proc/self/status"}, R"("tenant":"a")");
    if (reply.text("verdict") == "ok") {
      expect_equal(reply.text("stdout"), "1\n");
      break;
    }
    expect_contains(reply.text("message"), "too many open files");
    expect_true(++refusals < 200, "a job runs once there are enough");
  }
  expect_true(refusals > 10, "descriptors did run out");
  limit_descriptors(site.daemon(), usual.rlim_cur);
  site.sh("echo resumed").prints("resumed\n");
}

Test(shortage, a_client_that_connects_while_descriptors_are_short_is_served_later) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client earlier = site.connect();
  earlier.ask(R"({"op":"status"})");
  rlimit usual = limit_descriptors(site.daemon(), 4);
  Client client = site.connect();
  client.send(run_request({"true"}));
  // By its second answer, the daemon has been round its loop and tried to accept.
  for (int i = 0; i < 2; ++i) earlier.ask(R"({"op":"status"})");
  limit_descriptors(site.daemon(), usual.rlim_cur);
  expect_equal(client.outcome().text("verdict"), "ok");
}

Test(shortage, a_zygote_outlives_a_shortage_of_descriptors_that_begins_as_it_forks) {
  Site site;
  site.plugin("p.so", R"(
#include <stdio.h>
#include <unistd.h>
void brood_before_fork(void) {
  if (access("hold", F_OK) == 0) fputs("holding\n", stderr);
  while (access("hold", F_OK) == 0) usleep(1000);
}
int brood_main(int argc, char** argv) { return 0; })");
  site.serve("zygote z native\npreload ./p.so\npool 0 0\nzygote child native\nparent z\nlazy");
  int64_t zygote = site.zygote_figure("z", "pid");
  size_t logged = 0;
  // For a spare, and for a child zygote.
  for (std::string name : {"z", "child"}) {
    std::string hold = site.write("hold", "");
    Client client = site.connect();
    client.send(run_request({"p.so"}, R"("zygote":)" + quoted(name)));
    wait_for([&] { return site.log().find("holding", logged) != std::string::npos; }, "the fork");
    logged = site.log().size();
    rlimit usual = limit_descriptors(site.daemon(), 4);
    unlink(hold.c_str());
    expect_contains(client.outcome().text("message"), "too many open files");
    limit_descriptors(site.daemon(), usual.rlim_cur);
    site.run({"p.so"}, {"--zygote", name}).prints("");
    expect_equal(site.zygote_figure("z", "pid"), zygote);
  }
}

Test(shortage, service_resumes_after_the_daemon_runs_out_of_tasks) {
  std::unique_ptr<cgroups::Group> own = must(cgroups::claim_group());
  auto cell = must(own->make_job_group("cell", {.tasks = 1000}));
  Site site;
  std::string directory;
  for (const std::string& one : directories_of(*cell)) {
    if (exists(one + "/pids.max")) directory = one;
  }
  site.start_brood_by({"/bin/sh", "-c", R"([ "$2" != serve ] || echo 0 >"$0"; exec "$@")",
                       directory + "/cgroup.procs", built("bin/brood")});
  site.serve("zygote exec exec\npool 0 0");

  // One more task each time: for a builder, a keeper, a spare and a relay.
  std::set<std::string> causes;
  for (int most = 1;; ++most) {
    must(write_file_at(AT_FDCWD, directory + "/pids.max", std::to_string(most)));
    Job job = site.run({"grep", "-c", "^CapPrm:.0*$", "/proc/self/status"}, {"--output", "1M"});
    if (job.out == "1\n") break;
    expect_contains(job.err, "resource temporarily unavailable");
    expect_equal(job.code, 125);
    causes.insert(job.err);
    expect_true(most < 100, "a job runs once there are enough");
  }
  expect_true(causes.size() >= 3, "each went without in turn: " + join(causes, ""));
  must(write_file_at(AT_FDCWD, directory + "/pids.max", "1000"));
  site.sh("echo resumed").prints("resumed\n");
}

Test(shortage, at_the_start_is_not_taken_for_a_host_without_cgroups) {
  Site site;
  std::string said;
  // Too few for a daemon to start, so that each of its steps in turn is the one to fail.
  for (int most = 4; most < 12; ++most) {
    site.start_brood_by({"/usr/bin/prlimit", fmt::format("--nofile={}", most), built("bin/brood")});
    said += site.serve_fails("");
  }
  expect_contains(said, "too many open files");
  expect_true(said.find("unenforced") == said.npos, said);
}

Test(shortage, a_full_disk_refuses_a_new_tenant_and_loses_nothing) {
  enter_private_mounts();
  for (bool with_daemon : {false, true}) {
    Site site;
    std::string disk = site.path("state");
    shell(fmt::format("mkdir {0}; mount -t tmpfs -o size=1M,mode=755 none {0}", disk));
    std::shared_ptr<void> mounted(nullptr, [&disk](void*) { umount2(disk.c_str(), MNT_DETACH); });
    if (with_daemon) site.serve();
    site.sh("echo kept >/storage/f", {"--tenant", "old"}).prints("");
    shell(fmt::format("! head -c 2M /dev/zero >{}/filler 2>/dev/null", disk));
    site.sh("echo ran", {"--tenant", "new"}).refused("no space left");
    unlink((disk + "/filler").c_str());
    site.sh("echo ran", {"--tenant", "new"}).prints("ran\n");
    site.sh("cat /storage/f", {"--tenant", "old"}).prints("kept\n");
  }
}

Test(shortage, service_resumes_after_each_kind_of_namespace_runs_out) {
  Site site;
  act_as_ordinary_user(site, Subordinates::kGranted);
  site.serve("zygote exec exec\npool 0 0");
  for (std::string kind : {"pid", "ipc", "uts", "net", "mnt"}) {
    // A light keeper, and a forked one.
    for (const Words& flags : {Words{}, Words{"--bind", "/usr:/mnt"}}) {
      limit_namespaces(site.daemon(), kind, 0);
      site.sh("echo ran", flags).refused(fmt::format("user.max_{}_namespaces", kind));
      limit_namespaces(site.daemon(), kind, 1000);
      site.sh("echo resumed", flags).prints("resumed\n");
      wait_for([&] { return !has_sandboxes(site.daemon()); }, "the keepers that failed to go");
    }
  }
}

}  // namespace brood::test
