// A job that misbehaves is contained, and its neighbour is unharmed. Each is bounded, also without
// the limit that it runs into.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Holds a file, some memory and a task while `mischief` runs, and must find them as they were.
void beside_a_neighbour(Site& site, const std::function<void()>& mischief) {
  Command neighbour = site.start(
      {"sh", "-c", "echo mine >/storage/f; echo up; read line; cat /storage/f /storage/f | uniq"},
      {"--tenant", "neighbour"});
  neighbour.read_line();
  mischief();
  Finished done = neighbour.finish("\n");
  expect_equal(fmt::format("{} {}", done.code, done.out), "0 mine\n");
  site.sh("echo next", {"--tenant", "neighbour"}).prints("next\n");
}

}  // namespace

Test(mischief, a_fork_loop_and_a_memory_hog_are_contained) {
  Site site;
  site.serve();
  beside_a_neighbour(site, [&] {
    Words limits = {"--pids", "32", "--memory", "256M", "--timeout", "500ms", "--cpus", "0.5"};
    // At most 256 processes, even without the limit.
    site.python(
            "import os, time\nfor _ in range(8):\n try: os.fork()\n except OSError: "
            "pass\ntime.sleep(300)",
            limits)
        .ends("timeout", 124);
    site.python("kept = [b'x' * (1 << 20) for _ in range(300)]", {"--memory", "32M"})
        .ends("memory", 137);
  });
}

Test(mischief, a_disk_filler_and_an_output_flood_are_contained) {
  Site site;
  site.serve("tenant filler\nquota 4M");
  beside_a_neighbour(site, [&] {
    Words flags = {"--tenant", "filler", "--scratch", "4M", "--output", "1M"};
    site.sh("for f in /storage/f /tmp/f; do ! head -c 16M /dev/zero >$f || exit; done", flags)
        .ends("ok", 0);
    site.sh("yes & yes >&2", flags).ends("output", 137);
  });
}

Test(mischief, symlinks_planted_in_storage_lead_nowhere) {
  Site site;
  site.serve();
  std::string victim = site.write("victim/file", "untouched");
  beside_a_neighbour(site, [&] {
    std::string plant = fmt::format(
        "cd /storage; ln -s {} file; ln -s {} folder; ln -s ../../neighbour up; chmod 0 .", victim,
        site.path("victim"));
    site.sh(plant, {"--tenant", "a"}).prints("");
    site.sh("chmod 700 /storage; cat /storage/file; ls /storage/up/; echo done", {"--tenant", "a"})
        .prints("done\n");
    site.run({"true"}, {"--tenant", "a", "--workdir", "/storage/folder"}).refused("workdir");
    expect_equal(site.brood({"tenants"}).code, 0);
    expect_equal(site.brood({"remove-tenant", "a"}).code, 0);
  });
  expect_equal(must(read_file(victim)), "untouched");
}

Test(mischief, a_job_that_daemonizes_and_ignores_signals_leaves_nothing) {
  Site site;
  site.serve();
  beside_a_neighbour(site, [&] {
    // The grandchild holds a lock on the tenant's file for as long as it lives.
    std::string code = R"(
import fcntl, os, signal, sys, time
for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP, signal.SIGCHLD}:
    signal.signal(number, signal.SIG_IGN)
held = open('/storage/lock', 'w')
fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
if os.fork() == 0:
    os.setsid()
    if os.fork() == 0:
        os.closerange(0, 3)
        time.sleep(300)
    os._exit(0)
os.wait()
print('locked', flush=True)
)";
    site.python(code, {"--tenant", "a"}).prints("locked\n");
    site.python(code + "time.sleep(300)", {"--tenant", "a", "--timeout", "1s"})
        .ends("timeout", 124);
    site.python(code, {"--tenant", "a"}).prints("locked\n");
  });
}

Test(mischief, forged_messages_on_every_descriptor_in_sight_change_nothing) {
  Site site;
  site.serve();
  beside_a_neighbour(site, [&] {
    // A reply of the protocol, and the first byte of each message that a spare or a keeper sends.
    Job job = site.python(R"(
import glob, os
forgeries = [b'{"event":"finished","verdict":"ok","exit_code":0}\n', b'\0', b'\1', b'\2']
found = glob.glob('/proc/[0-9]*/fd/*')
for path in found:
    try:
        for forgery in forgeries:
            os.write(os.open(path, os.O_WRONLY | os.O_NONBLOCK), forgery)
    except OSError:
        pass
sockets = open('/proc/net/unix').readlines()[1:]
strangers = [path for path in found if not path.startswith(f'/proc/{os.getpid()}/')]
os._exit(3 + len(sockets) + len(strangers)))",
                          {"--output", "1M"});
    job.ends("exit", 3);
    expect_contains(job.out, R"("verdict":"ok")");
  });
}

// From the host, so that neither Landlock nor a profile is what stands in the way.
Test(mischief, a_process_with_a_keepers_own_uid_cannot_look_into_it) {
  for (std::string options : {"", "user root"}) {
    Site site;
    site.serve("zygote exec exec\npool 0 0\n" + options);
    Client client = site.connect();
    client.start({"sleep", "300"});
    std::vector<pid_t> keepers;
    wait_for([&] { return (keepers = children_named(site.daemon(), "brood-keeper")).size() == 1; },
             "one keeper");
    Command look(
        {"setpriv", "--securebits", "+noroot", "cat", fmt::format("/proc/{}/maps", keepers[0])});
    expect_contains(look.finish().err, "Permission denied");
  }
}

// No exec lies between Brood's code and a plugin's, to close descriptors or to clear memory.
Test(mischief, a_plugin_finds_no_channel_and_no_key_to_the_filters_gate) {
  Site site;
  site.plugin("p.so", R"(
#include <errno.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>
int brood_main(int argc, char** argv) {
  int channels = 0, keys = 0, tries = 0;
  for (int fd = 3; fd < 1024; ++fd) channels += write(fd, "\1", 1) >= 0 || errno != EBADF;
  FILE* maps = fopen("/proc/self/maps", "r");
  char *start, *end, mode[5];
  while (fscanf(maps, "%p-%p %4s%*[^\n]", &start, &end, mode) == 3) {
    // Its halves would lie side by side, or in the filter's code, two instructions apart.
    for (unsigned* at = (unsigned*)start; mode[1] == 'w' && at < (unsigned*)end; ++at) {
      for (int gap = 1; *at && gap <= 4 && at + gap < (unsigned*)end; gap += 3, ++tries) {
        // The filter says EPERM. Past it, the kernel would stumble on the address.
        keys += syscall(SYS_mount, 1, 1, 1, 0, 0, *at | (long)at[gap] << 32) == 0 || errno != EPERM;
      }
    }
  }
  return printf("%d %d %d", channels, keys, tries > 1000) < 0;
})");
  site.serve("zygote z native\npreload ./p.so");
  site.run({"p.so"}, {"--zygote", "z"}).prints("0 0 1");
}

}  // namespace brood::test
