// A container's cgroup. The same tests run on v1 here and on v2 in the VM lane.
#include "tests/oci/box.h"
#include "tests/support/message.h"

using namespace brood::test;

Test(resources, limits_are_written_and_can_be_updated) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/a/b", "resources": {"pids": {"limit": 20},
    "memory": {"limit": 33554432, "swap": 50331648, "reservation": 8388608},
    "cpu": {"shares": 512, "quota": 50000, "period": 200000, "cpus": "0"}}}})");
  std::string files = host_is_cgroup_v2()
                          ? "a/b/{pids.max,memory.{max,swap.max,low},cpu.{weight,max},cpuset.cpus}"
                          : "{pids/a/b/pids.max,memory/a/b/memory.{,memsw.,soft_}limit_in_bytes,"
                            "cpu/a/b/cpu.{shares,cfs_{quota,period}_us},cpuset/a/b/cpuset.cpus}";
  // Recent kernels take a soft limit on v1 and keep none.
  std::string soft = box.script_in_own_cgroups(R"sh(cd /sys/fs/cgroup/memory 2>/dev/null || exit
    echo 8388608 >memory.soft_limit_in_bytes; echo -n $(<memory.soft_limit_in_bytes))sh");
  expect_equal(box.script_in_own_cgroups("show() { cat /sys/fs/cgroup/" + files + R"sh( | xargs; }
    oci create a; show
    oci update --memory 128M --memory-swap 256M --pids-limit -1 a
    echo '{"cpu": {"quota": 70000}}' | oci update -r - a; show
    oci delete a; find /sys/fs/cgroup -name a)sh"),
               host_is_cgroup_v2() ? "20 33554432 16777216 8388608 59 50000 200000 0\n"
                                     "max 134217728 134217728 8388608 59 70000 200000 0\n"
                                   : fmt::format("20 33554432 50331648 {0} 512 50000 200000 0\n"
                                                 "max 134217728 268435456 {0} 512 70000 200000 0\n",
                                                 soft));
}

Test(resources, an_update_that_fails_changes_nothing) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/a", "resources": {"pids": {"limit": 20},
    "memory": {"limit": 33554432, "swap": 50331648},
    "cpu": {"shares": 512, "quota": 50000, "period": 200000, "burst": 1000}}}})");
  expect_equal(
      box.script_in_own_cgroups(R"sh(
    show() {
      find /sys/fs/cgroup -regextype egrep -regex '.*/a/.*(max|limit_in_bytes|_us|burst|shares|weight|idle|oom_control|bps_device)' |
        sort | xargs grep -s ''
    }
    try() { oci update "$@" a 2>&1 | grep -oE 'resources.[a-z.]*|is lost'; show | diff old -; }
    oci create a; show >old; grep -c '/pids.max:20$' old
    try --cpu-period 100000 --cpu-quota 500
    try --cpu-quota 60000 --cpu-burst 70000
    try --memory -1 --cpu-idle 1 --cpuset-cpus 9999
    IFS=: read -r major minor < <(cat /sys/block/*/dev)
    echo '{"pids": {"limit": -1}, "blockIO": {"throttleReadBpsDevice":
      [{"major": '$major', "minor": '$minor', "rate": 4096}]}}' | try -r - --cpu-quota 500)sh"),
      "1\nresources.cpu.quota\nresources.cpu.burst\nresources.cpu.cpus\nresources.cpu.quota\n");
}

Test(resources, a_pids_limit_of_0_forbids_forks_from_version_1_3) {
  Box box;
  box.patch(R"({"linux": {"resources": {"pids": {"limit": 0}}}})").runs("(echo forked); exit");
  expect_contains(box.script_in_own_cgroups("oci run a"), "can't fork");
  expect_equal(box.patch(R"({"ociVersion": "1.2.1"})").script_in_own_cgroups("oci run a"),
               "forked\n");
}

Test(resources, an_update_may_repeat_device_rules_and_warns_of_new_ones) {
  Box box;
  box.add("/linux/resources/devices", R"({"allow": true, "type": "c", "major": 10, "minor": 229})");
  expect_equal(box.script_in_own_cgroups(R"sh(oci run -d a
    update() { echo "{\"pids\": {\"limit\": $1}, \"devices\": [$2]}" | oci update -r - a
               oci events --stats a | grep -o "\"limit\":$1[,}]" | tr -dc '0-9\n'; }
    update 77 '{"allow": false, "access": "rwm"}'; update 88 '{"allow": true}')sh"),
               "77\nbrood-oci: warning: linux.resources.devices: the rules stay as they were when "
               "the container was made\n88\n");
}

Test(resources, memory_is_enforced_and_counted) {
  Box box;
  box.patch(
      R"({"linux": {"resources": {"memory": {"limit": 16777216, "swap": 16777216}, "pids": {"limit": 9}}}})");
  Message stats(box.script_in_own_cgroups(R"sh(
    oci run -d a; oci exec a dd if=/dev/zero of=/dev/null bs=64M count=1; code=$?
    echo "{\"code\": $code, \"event\": $(oci events --stats a)}")sh"));
  expect_equal(stats.number("code"), 137);
  expect_equal(stats.number("event/data/memory/usage/limit"), 16777216);
  expect_equal(stats.number("event/data/pids/limit"), 9);
  expect_true(stats.number("event/data/memory/oomKills") > 0, "the kill is counted");
  expect_true(stats.number("event/data/cpu/usage/total") > 0, "CPU time is counted");
}

Test(resources, a_setting_that_the_host_cannot_enforce_is_an_error) {
  Box box;
  box.patch(R"({"linux": {"resources": {"hugepageLimits": [{"pageSize": "3MB", "limit": 1}]}}})");
  expect_contains(box.script_in_own_cgroups("oci create a"), "linux.resources.hugepageLimits: ");
}

Test(resources, a_relative_path_or_none_is_beneath_the_callers_cgroup) {
  Box box;
  const char* look = R"sh(oci create --pid-file pid a
    grep -E '^0::/.|pids' /proc/$(<pid)/cgroup | cut -d: -f3 | sed 's/^.tests-leaf//; s/-[0-9a-f]*$//')sh";
  expect_equal(box.script_in_own_cgroups(look), "/brood-oci-a\n");
  expect_equal(box.patch(R"({"linux": {"cgroupsPath": "x/y"}})").script_in_own_cgroups(look),
               "/x/y\n");
}

Test(resources, an_exec_may_go_in_a_cgroup_beneath_the_containers) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/a"}})");
  std::string said = box.script_in_own_cgroups(R"sh(oci run -d a
    mkdir $(ls -d /sys/fs/cgroup/pids 2>/dev/null || echo /sys/fs/cgroup)/a/sub
    oci exec --cgroup $([ -d /sys/fs/cgroup/pids ] && echo pids:)sub a grep -c :/sub /proc/self/cgroup
    oci exec --cgroup ../b a true; oci exec --cgroup missing a true)sh");
  expect_contains(said, "1\nbrood-oci: --cgroup: '../b' must not hold '..'\n");
  expect_contains(said, "/a/missing/");
}

Test(resources, with_the_manager_disabled_there_is_no_cgroup_and_a_limit_is_refused) {
  Box box;
  const char* script = R"sh(oci --cgroup-manager disabled run -d --pid-file pid a &&
    diff /proc/{self,$(<pid)}/cgroup && oci exec a echo ran)sh";
  expect_equal(box.script(script), "ran\n");
  box.patch(R"({"linux": {"resources": {"pids": {"limit": 9}}}})");
  expect_contains(box.script(script), "linux.resources.pids.limit: ");
}

Test(resources, a_cgroup_in_use_is_refused_and_one_that_was_there_stays) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/old"}})");
  std::string said = box.script_in_own_cgroups(R"sh(
    old=$(ls -d /sys/fs/cgroup/pids 2>/dev/null || echo /sys/fs/cgroup)/old; mkdir $old
    oci run -d a; oci run b; status a; oci delete -f a; find /sys/fs/cgroup -name old | wc -l)sh");
  expect_contains(said, "holds processes already\nrunning\n1\n");
}

Test(resources, a_stopped_container_leaves_alone_the_next_one_in_its_cgroup) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/x"}})");
  const char* script = R"sh(
    oci run -d a; oci kill a KILL; await is a stopped; oci run -d b
    oci ps -f json a; oci kill --all a KILL; oci delete a; oci exec b echo alive)sh";
  expect_equal(box.script_in_own_cgroups(script), "[]\nalive\n");
  box.patch(R"({"hostname": null, "linux": {"namespaces": [{"type": "mount"}, {"type": "ipc"}]}})");
  expect_equal(box.script_in_own_cgroups(script), "[]\nalive\n");
}

Test(resources, a_stopped_container_leaves_alone_what_another_program_put_in_its_cgroup) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/x"}})").runs("true");
  expect_equal(box.script_in_own_cgroups(R"sh(
    oci run --keep a; sleep 300 &
    for x in $(find /sys/fs/cgroup -name x); do echo $! >$x/cgroup.procs; done
    oci kill --all a KILL; oci delete a; kill $!; wait $!; echo $?)sh"),
               "143\n");
}

Test(resources, a_hybrid_host_puts_processes_in_the_unified_hierarchy_too) {
  if (!host_is_cgroup_v2() && access("/sys/fs/cgroup/unified", F_OK) != 0) cr_skip_test("v1 only");
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/both"}})");
  expect_equal(box.script_in_own_cgroups(R"sh(
    oci run -d --pid-file one a; oci exec -d --pid-file two a sleep 300
    cut -d: -f3 /proc/{$(<one),$(<two)}/cgroup | sort -u)sh",
                                         {"KEEP_UNIFIED=1"}),
               "/both\n");
}

Test(resources, pause_stops_the_processes_and_a_paused_container_can_be_killed) {
  Box box;
  box.runs("while :; do echo >>/ticks; sleep 0.01; done");
  expect_equal(box.script(R"sh(
    oci run -d a; await test -s rootfs/ticks; oci pause a; status a; oci exec a true
    rm rootfs/ticks; sleep 0.1; ls rootfs/ticks 2>/dev/null
    oci resume a; await test -s rootfs/ticks; oci resume a
    oci pause a; oci kill a KILL; await is a stopped)sh"),
               "paused\nbrood-oci: cannot exec in a paused container\n"
               "brood-oci: container not paused: a is running\n");
}

Test(resources, without_a_pid_namespace_survivors_are_still_found_and_killed) {
  Box box;
  box.patch(R"({"hostname": null, "linux": {"namespaces": [{"type": "mount"}, {"type": "ipc"}]}})");
  expect_equal(box.runs("sleep 300 & sleep 300 &").script(R"sh(
    is_empty() { [ "$(oci ps -f json a)" = "[]" ]; }
    oci run -d a; await is a stopped; oci ps a | tail -n +2 | wc -l
    oci kill --all a KILL; await is_empty; oci delete a
    oci run -d a; await is a stopped; oci kill a KILL; await is_empty; oci delete a
    oci run a | cat; echo "the pipe has closed")sh"),
               "2\nthe pipe has closed\n");
}

// The nodes have the numbers of /dev/net/tun, which does nothing until it is told to.
Test(devices, rules_decide_each_kind_of_access_in_order) {
  Box box;
  box.add("/linux/devices",
          R"({"path": "/dev/probe", "type": "c", "major": 10, "minor": 200, "fileMode": 384})");
  box.runs(R"sh(try() { (eval "$2") 2>&1 | grep -q 'not permitted' || echo -n $1; }
                try r ': </dev/probe'; try w ': >/dev/probe'; try 0 ': </dev/zero >/dev/null')sh");
  auto access_with = [&](const std::string& rules) {
    return box.patch(R"({"linux": {"resources": {"devices": [)" + rules + "]}}}")
        .script("oci run a");
  };
  auto rule = [](const char* allow, const char* access) {
    return fmt::format(R"({{"allow": {}, "type": "c", "major": 10, "minor": 200, "access": "{}"}})",
                       allow, access);
  };
  expect_equal(access_with(""), "rw0");
  expect_equal(access_with(R"({"allow": false})"), "0");
  expect_equal(access_with(rule("true", "r")), "r0");
  expect_equal(access_with(rule("true", "rw") + "," + rule("false", "r")), "w0");
  expect_equal(access_with(rule("true", "rw") + R"(, {"allow": false})"), "0");
  expect_equal(access_with(R"({"allow": true}, )" + rule("false", "w")), "r0");
  expect_equal(access_with(R"({"allow": true, "access": "r"})"), "r0");
  std::string hole =
      access_with(R"({"allow": true, "type": "c", "major": 10}, )" + rule("false", "w"));
  if (host_is_cgroup_v2()) {
    expect_equal(hole, "r0");
  } else {
    expect_contains(hole, "cgroup v1 cannot deny 'c 10:200 w' after allowing 'c 10:* rwm'");
  }
}

Test(devices, a_cgroup_that_was_there_keeps_no_rules_for_the_next_container) {
  Box box;
  box.add("/linux/devices", R"({"path": "/dev/probe", "type": "c", "major": 10, "minor": 200})");
  box.patch(R"({"linux": {"cgroupsPath": "/old", "resources": {"devices": [{"allow": false}]}}})");
  box.runs("(: </dev/probe) 2>&1 | grep -c 'not permitted'").script("cp config.json deny.json");
  box.patch(R"({"linux": {"resources": {"devices": null}}})").script("cp config.json allow.json");
  expect_equal(box.script_in_own_cgroups(R"sh(
    old=$(ls -d /sys/fs/cgroup/devices 2>/dev/null || echo /sys/fs/cgroup)/old; mkdir $old
    run() { cp $1.json config.json; oci run "${@:2}"; }
    run deny a; run allow a; run deny --keep a; run allow b; oci delete a
    run deny a; mknod probe c 10 200
    # v1 has one list, which stays as it was last written.
    [ -e $old/devices.list ] || (echo 0 >$old/cgroup.procs; : <probe) 2>&1 | grep 'not permitted')sh"),
               "1\n0\n1\n0\n1\n");
}
