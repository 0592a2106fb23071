// brood-oci with systemd on cgroup v2, as root and as an ordinary user.
#include "tests/oci/box.h"

using namespace brood::test;

Test(oci_systemd, a_container_gets_a_scope_whose_limits_outlast_a_reload) {
  Box box;
  box.patch(
      R"({"linux": {"cgroupsPath": "machine.slice:test:a", "resources": {"pids": {"limit": 20},
    "memory": {"limit": 33554432}, "unified": {"memory.high": "16777216"}}}})");
  expect_equal(box.script(R"sh(
    oci --systemd-cgroup run -d --pid-file pid a; cat /proc/$(<pid)/cgroup
    systemctl daemon-reload; oci exec a cat /sys/fs/cgroup/{pids.max,memory.{max,high}}
    oci --systemd-cgroup run b 2>&1 | grep -o 'systemd: '; status a
    oci delete -f a; systemctl is-active test-a.scope
    oci --systemd-cgroup create a; status a)sh"),
               "0::/machine.slice/test-a.scope/container\n20\n33554432\n16777216\n"
               "systemd: \nrunning\ninactive\ncreated\n");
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

// Rootless, when the plan runs it as an ordinary user.
Test(oci_podman, runs_under_the_systemd_cgroup_manager) {
  expect_equal(Box().script(podman_prelude("systemd") + R"sh(
    run -d --name a --pids-limit 20 --memory 32m box sleep 3000 >/dev/null
    podman exec -u 5 a sh -c 'id -u; cat /sys/fs/cgroup/pids.max /sys/fs/cgroup/memory.max; exit 3'; echo $?
    podman pause a >/dev/null; podman inspect -f '{{.State.Status}}' a
    podman rm -f -t 0 a >/dev/null; find /sys/fs/cgroup -path "*/libpod-*/container")sh"),
               "5\n20\n33554432\n3\npaused\n");
}
