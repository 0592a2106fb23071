// brood-oci with systemd on cgroup v2, as root and as an ordinary user.
#include "tests/oci/box.h"

using namespace brood::test;

Test(oci_systemd, a_container_is_in_a_scope_whose_limits_outlast_a_reload) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "machine.slice:test:a", "resources": {
    "pids": {"limit": 20}, "memory": {"limit": 33554432, "swap": 50331648, "reservation": 4194304},
    "cpu": {"shares": 512, "quota": 150000, "period": 200000, "cpus": "1"},
    "unified": {"memory.high": "24M", "io.weight": "300"}}}})");
  expect_equal(box.script(R"sh(
    show() { (cd /sys/fs/cgroup/machine.slice/test-a.scope
              cat pids.max memory.{max,swap.max,low,high} cpu.{weight,max} cpuset.cpus io.weight | xargs); }
    oci --systemd-cgroup run -d --pid-file pid a; cat /proc/$(<pid)/cgroup
    show; systemctl daemon-reload; show; systemctl show -P MemoryMax test-a.scope
    oci update --memory 64M --memory-swap 64M --cpu-quota 50000 --pids-limit -1 a
    oci update --pids-limit 5 --cpuset-cpus 999 a 2>/dev/null; systemctl daemon-reload; show
    oci --systemd-cgroup run b 2>&1 | grep -o 'systemd: '; status a
    oci delete -f a; systemctl is-active test-a.scope
    oci --systemd-cgroup create a; status a)sh"),
               "0::/machine.slice/test-a.scope\n"
               "20 33554432 16777216 4194304 25165824 59 150000 200000 1 default 300\n"
               "20 33554432 16777216 4194304 25165824 59 150000 200000 1 default 300\n33554432\n"
               "max 67108864 0 4194304 25165824 59 50000 200000 1 default 300\n"
               "systemd: \nrunning\ninactive\ncreated\n");
}

Test(oci_systemd, device_rules_and_the_kill_of_the_whole_group_outlast_a_reload) {
  Box box;
  box.patch(R"({"linux": {"resources": {"unified": {"memory.oom.group": "1"}},
    "devices": [{"path": "/dev/probe", "type": "c", "major": 10, "minor": 200}]}})");
  expect_equal(box.script(R"sh(oci --systemd-cgroup run -d rules; systemctl daemon-reload
    oci exec rules cat /sys/fs/cgroup/memory.oom.group /dev/probe)sh"),
               "1\ncat: can't open '/dev/probe': Operation not permitted\n");
}

Test(oci_systemd, annotations_set_properties_and_name_a_subgroup) {
  Box box;
  box.patch(R"({"linux": {"resources": {"pids": {"limit": 20}}}, "annotations": {
    "org.systemd.property.TimeoutStopSec": "7", "org.systemd.property.After": "['x.service']",
    "org.systemd.property.Wants": "['y.service']", "run.oci.systemd.subgroup": "inner"}})");
  expect_equal(
      box.script(
          R"sh(oci --systemd-cgroup run -d --pid-file pid noted 2>said; cat /proc/$(<pid)/cgroup
    systemctl show -P TimeoutStopUSec brood-oci-noted.scope
    systemctl show -P After brood-oci-noted.scope | grep -o x.service
    systemctl show -P Wants brood-oci-noted.scope | grep -o y.service; grep -o 'Wants is ignored' said
    cat /sys/fs/cgroup/system.slice/brood-oci-noted.scope/{,inner/}pids.max)sh"),
      "0::/system.slice/brood-oci-noted.scope/inner\n7s\nx.service\nWants is ignored\n20\n20\n");
  box.patch(R"({"annotations": {"org.systemd.property.MemoryNonsense": "true"}})");
  expect_contains(box.script("oci --systemd-cgroup run -d noted"), "Nonsense");
}

Test(oci_systemd, a_container_that_may_write_to_its_cgroup_owns_it_and_has_every_controller) {
  Box box;
  box.with_user_namespace().runs(
      R"sh(cd /sys/fs/cgroup; stat -c %u . cgroup.procs memory.max | xargs
    mkdir init 2>/dev/null && echo $$ >init/cgroup.procs && cat cgroup.controllers || true)sh");
  expect_equal(box.script("oci --systemd-cgroup run owner"), "65534 65534 65534\n");
  std::string wanted = "0 0 65534\n" + box.script(R"sh(
    sed -Ei 's/,"ro"(\],"source":"cgroup")/\1/' config.json; cat /sys/fs/cgroup/cgroup.controllers)sh");
  expect_equal(box.script("oci --systemd-cgroup run owner"), wanted);
  expect_equal(box.patch(R"({"linux": {"cgroupsPath": "/owner"}})").script("oci run owner"),
               wanted);
}

Test(oci_systemd, a_stopped_container_leaves_alone_the_next_scope_of_the_same_name) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "machine.slice:test:reused"}})");
  expect_equal(box.script(R"sh(
    is_gone() { [ "$(systemctl show -P LoadState test-reused.scope)" = not-found ]; }
    oci --systemd-cgroup run -d a; oci kill a KILL; await is_gone; oci --systemd-cgroup run -d b
    oci delete a; oci exec b echo alive; systemctl is-active test-reused.scope)sh"),
               "alive\nactive\n");
}

Test(oci_systemd, a_limit_without_a_cgroups_path_stays_in_the_callers_unit) {
  Box box;
  box.patch(R"({"linux": {"resources": {"pids": {"limit": 20}}}})")
      .runs("cat /sys/fs/cgroup/pids.max");
  expect_equal(
      box.script(R"sh(systemd-run -q --scope -p Delegate=yes "$OCI" --root state run a)sh"),
      "20\n");
}

// A failure changes the options of the whole machine, so this must stay in the VM lane.
Test(oci_mounts, no_mount_of_cgroup2_changes_the_hosts_options) {
  auto outcome = [](const std::string& mounts, const char* cgroup_namespace = "") {
    Box box;
    box.patch(fmt::format(R"({{"hostname": null, "mounts": [{}],
      "linux": {{"namespaces": [{{"type": "mount"}}, {{"type": "ipc"}}{}]}}}})",
                          mounts, cgroup_namespace));
    return box.runs("ls /c/cgroup.procs").script(R"sh(
      options() { grep -w cgroup2 /proc/mounts; }
      old=$(options); [[ $old == *nsdelegate* ]] || echo "nothing to lose"
      oci run a; [ "$(options)" = "$old" ] || echo changed)sh");
  };
  auto mount = [](const char* type, const char* options) {
    return fmt::format(R"({{"destination": "/c", "type": "{}", "options": ["{}"]}})", type,
                       options);
  };
  const char* hosts = R"(, {"type": "cgroup", "path": "/proc/1/ns/cgroup"})";
  const char* found = "/c/cgroup.procs\n";
  expect_equal(outcome(mount("cgroup2", "ro")), found);
  expect_equal(outcome(mount("cgroup2", "ro"), hosts), found);
  if (host_is_cgroup_v2()) expect_equal(outcome(mount("cgroup", "ro"), hosts), found);
  expect_equal(outcome(mount("cgroup2", "memory_localevents")), found);
  expect_contains(outcome(mount("cgroup2", "r0")), "cgroup2 option 'r0'");
  expect_equal(
      outcome(mount("cgroup2", "rw") + "," + mount("cgroup2", "remount,memory_localevents")),
      "brood-oci: mounts[1]: /c: without a cgroup namespace, new options for cgroup2 would "
      "change the whole host\n");
}

Test(oci_apparmor, the_payload_and_an_exec_take_the_profile) {
  Box box;
  box.dir().write(
      "profile",
      "profile brood-oci-test flags=(attach_disconnected) { file, signal, deny /secret r, }");
  box.dir().write("rootfs/secret", "");
  box.patch(R"({"process": {"apparmorProfile": "brood-oci-test"}})");
  expect_equal(box.script(R"sh(apparmor_parser -Kr profile 2>/dev/null
    oci run -d --pid-file pid a; cat /proc/$(<pid)/attr/current; oci exec a cat /secret)sh"),
               "brood-oci-test (enforce)\ncat: can't open '/secret': Permission denied\n");
}

// These are rootless when the plan runs them as an ordinary user.
Test(oci_user, an_exec_from_the_session_joins_the_scope) {
  expect_equal(Box().script(R"sh(rm config.json; oci spec $([ $UID = 0 ] || echo --rootless)
    sed -i 's/"terminal": true/"terminal": false/; s/"sh"/"sleep", "300"/' config.json
    oci --systemd-cgroup run -d joined; oci update --pids-limit 9 joined
    oci exec joined cat /proc/self/cgroup /sys/fs/cgroup/pids.max)sh"),
               "0::/\n9\n");
}

Test(oci_podman, runs_under_the_systemd_cgroup_manager) {
  expect_equal(Box().script(podman_prelude("systemd") + R"sh(
    run -d --name a --pids-limit 20 --memory 32m box sleep 3000 >/dev/null
    podman exec -u 5 a sh -c 'id -u; cat /sys/fs/cgroup/pids.max /sys/fs/cgroup/memory.max; exit 3'; echo $?
    podman pause a >/dev/null; podman inspect -f '{{.State.Status}}' a
    podman rm -f -t 0 a >/dev/null; find /sys/fs/cgroup -name "libpod-*" ! -name "*conmon*")sh"),
               "5\n20\n33554432\n3\npaused\n");
}
