// A job learns its limits from /sys/fs/cgroup as in a container, and nothing of any other job.

#include "tests/support/site.h"

namespace brood::test {
namespace {

// On cgroup v2 or v1.
constexpr const char* kShowLimits = R"(cd /sys/fs/cgroup
  cat memory.max memory/memory.limit_in_bytes pids.max pids/pids.max cpuset.cpus cpuset/cpuset.cpus \
      cpu.max cpu/cpu.cfs_quota_us 2>/dev/null | grep -v '^max ' | grep . | cut -d' ' -f1 | xargs)";

}  // namespace

Test(own_limits, are_those_of_the_request_however_its_sandbox_was_made) {
  Site site;
  Words small = {"--memory", "64M", "--pids", "20"};
  site.sh(kShowLimits, small).prints("67108864 20\n");
  site.serve("tenant a\n memory 128M\n");
  for (int round = 0; round < 2; ++round) {
    site.sh(kShowLimits).prints("536870912 256\n");
    site.sh(kShowLimits, small).prints("67108864 20\n");
    site.sh(kShowLimits, small + Words{"--bind", "/usr:/mnt"}).prints("67108864 20\n");
    // These leave their spare's cgroup. After a few, the spares expect that.
    for (int i = 0; i < 4; ++i) site.sh(kShowLimits, {"--tenant", "a"}).prints("134217728 256\n");
  }
  site.sh(kShowLimits, small + Words{"--cpus", "0.5", "--cpuset", "0"})
      .prints("67108864 20 0 50000\n");
}

Test(own_limits, cannot_be_changed_and_lead_to_no_other_cgroup) {
  Site site;
  site.serve("tenant a\n memory 128M\n");
  Client neighbour = site.connect();
  neighbour.start({"sleep", "300"}, R"("tenant":"a")");
  // Each cgroup in sight has this shell and its find in it, and no other process.
  std::string script = R"(find /sys/fs/cgroup -name cgroup.procs -exec grep -Lx $$ {} +
    find /sys/fs/cgroup -mindepth 2 -type d -o -writable -o -name release_agent
    find /sys/fs/cgroup -name cgroup.procs | grep -q . && echo seen)";
  site.sh(script).prints("seen\n");
  site.sh(script, {"--tenant", "a"}).prints("seen\n");
  if (geteuid() == 0) site.sh(script, {"--user", "root"}).prints("seen\n");
}

Test(own_limits, give_way_to_a_bind) {
  Site site;
  site.write("folder/file", "");
  site.sh("ls /sys/fs/cgroup", {"--bind", site.path("folder") + ":/sys/fs/cgroup"})
      .prints("file\n");
}

Test(own_limits, size_the_heap_and_the_threads_of_java) {
  Site site;
  site.run({"sh", "-c", "cat >A.java && java A.java"}, {"--memory", "400M", "--cpus", "1"}, R"(
class A { public static void main(String[] args) {
  Runtime own = Runtime.getRuntime();
  System.out.println((own.maxMemory() < 200 << 20) + " " + own.availableProcessors());
}})")
      .prints("true 1\n");
}

}  // namespace brood::test
