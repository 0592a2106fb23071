// A call that fails while a container is set up may stop it, but never leaves it less confined.
#include "tests/oci/box.h"

using namespace brood::test;

namespace {

// `sabotage CALL ERRNO ARGUMENT...` runs the runtime again and again, and fails the first such
// call, then the second, and so on. It prints each run that succeeds but does not print what
// ./usual holds.
constexpr const char* kSabotage = R"sh(
sabotage() {
  for ((n = 1; ; ++n)); do
    slowly strace -qq $follow -o trace -e trace=$1 -e inject=$1:error=$2:when=$n \
      "$OCI" --root state "${@:3}" >seen 2>/dev/null && ! cmp -s usual seen && echo "$1 $n: $(<seen)"
    oci delete --force a
    grep -q INJECTED trace || break
  done
  ((n > 1)) || echo "there was no $1 to fail"
}
)sh";

}  // namespace

Test(probes, a_container_is_in_all_of_its_cgroups_or_does_not_run) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/parent/box", "namespaces": [{"type": "mount"},
    {"type": "uts"}, {"type": "ipc"}]}})");
  box.runs("cut -d: -f3 /proc/self/cgroup | grep -c '^/parent/box$'");
  // ENOENT is what a parent gives that another container's end has just removed.
  expect_equal(box.script_in_own_cgroups(kSabotage + std::string(R"sh(
    oci run a >usual; grep -qx 0 usual && echo "in no cgroup"
    sabotage '/^(access|faccessat)$' ENOENT run a
    sabotage '/^(access|faccessat)$' EIO run a
    sabotage statfs EIO run a)sh")),
               "");
}

Test(probes, root_is_refused_a_cgroups_path_that_a_hierarchy_cannot_take) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/a"}})").runs("true");
  expect_contains(box.script_in_own_cgroups(R"sh(
    mount -o remount,bind,ro $(ls -d /sys/fs/cgroup/pids 2>/dev/null || echo /sys/fs/cgroup)
    oci run a)sh"),
                  "/a: read-only file system");
}

Test(probes, an_exec_is_in_all_of_the_namespaces_or_does_not_run) {
  expect_equal(Box().script(kSabotage + std::string(R"sh(
    look='for ns in /proc/self/ns/*; do readlink $ns; done'
    oci run -d b; oci exec b sh -c "$look" >usual; follow='-f -b execve'
    sabotage '/^(access|faccessat)$' EIO exec b sh -c "$look"
    sabotage newfstatat EIO exec b sh -c "$look")sh")),
               "");
}

Test(probes, a_name_is_never_set_in_the_runtimes_own_namespace) {
  Box box;
  box.patch(R"({"linux": {"namespaces": [{"type": "mount"}, {"type": "ipc"},
    {"type": "uts", "path": "/proc/self/ns/uts"}]}})");
  box.dir().write("sabotage", kSabotage);
  expect_equal(box.runs("echo ran").script(R"sh(
    export -f oci slowly; touch usual
    unshare --uts bash -c '. ./sabotage; sabotage newfstatat EIO run a')sh"),
               "");
}

Test(probes, a_running_container_is_never_reported_as_stopped) {
  expect_equal(Box().script(kSabotage + std::string(R"sh(
    oci run -d b; oci state b >usual; sabotage openat EMFILE state b)sh")),
               "");
}

Test(probes, a_tmpfs_has_the_mode_of_what_it_covers_or_is_not_mounted) {
  Box box;
  box.add("/mounts", R"({"destination": "/private", "type": "tmpfs"})");
  expect_equal(box.runs("stat -c %a /private").script(kSabotage + std::string(R"sh(
    mkdir -m 700 rootfs/private; echo 700 >usual; follow='-f -b execve'
    sabotage openat2 EMFILE run a)sh")),
               "");
}

Test(probes, no_pivot_leaves_no_proc_of_the_hosts_to_mount_afresh) {
  Box box;
  box.add("/process/capabilities/bounding", R"("CAP_SETFCAP")")
      .add("/process/capabilities/permitted", R"("CAP_SETFCAP")");  // to map root
  box.runs("unshare -mrpf sh -c 'echo nested; mount -t proc none /proc 2>/dev/null || echo no'");
  expect_equal(box.script("mkdir other; mount -t proc none other; oci run --no-pivot a"),
               "nested\nno\n");
}
