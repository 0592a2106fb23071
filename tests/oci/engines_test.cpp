// Podman and containerd, as Debian ships them, with brood-oci for their runtime.
#include "tests/oci/box.h"

using namespace brood::test;

namespace {

// Both engines keep things in these folders, whatever they are told.
constexpr const char* kHideHost =
    "for d in /run /var/lib /dev/shm; do mount -t tmpfs none $d || exit; done\n"
    "unset XDG_RUNTIME_DIR\n";

std::string with_podman(const std::string& script) {
  return Box().script_in_own_cgroups(kHideHost + podman_prelude("cgroupfs") + script);
}

std::string with_containerd(const std::string& script) {
  return with_podman(R"sh(
    podman save -q --format oci-archive -o box.tar localhost/box
    echo 'version = 2
      disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]' >containerd.toml
    ctr() { slowly ctr --connect-timeout 2m "$@"; }
    containerd --config containerd.toml >containerd.log 2>&1 &
    await test -S /run/containerd/containerd.sock
    ctr image import --snapshotter native --base-name localhost/box box.tar >/dev/null
    run() { ctr run --snapshotter native --runc-binary "$OCI" "$@"; }
    image=localhost/box:latest
  )sh" + script);
}

}  // namespace

Test(podman, passes_stdin_terminals_and_exit_codes) {
  expect_equal(with_podman(R"sh(
    echo piped | run --rm -i --user 1000 --read-only box sh -c 'cat; id -u; exit 3'; echo $?
    run --rm -t box tty
    run --rm box no-such-program 2>/dev/null; echo $?
    run --rm box /bin 2>/dev/null; echo $?
    run --rm --uidmap 0:100000:2000 box sh -c 'xargs </proc/self/uid_map')sh"),
               "piped\n1000\n3\n/dev/pts/0\r\n127\n126\n0 100000 2000\n");
}

Test(podman, execs_pauses_updates_measures_and_kills) {
  expect_equal(with_podman(R"sh(
    run -d --name a --pids-limit 20 --memory 32m box sleep 300 >/dev/null
    podman exec a sh -c 'grep Seccomp: /proc/self/status; exit 4'; echo $?
    podman exec -t a tty
    podman exec a no-such-program 2>/dev/null; echo $?
    podman pause a >/dev/null; podman inspect -f '{{.State.Status}}' a; podman unpause a >/dev/null
    podman update --memory 64m --memory-swap 64m a >/dev/null
    podman exec a sh -c 'cd /sys/fs/cgroup; cat memory.max memory/memory.limit_in_bytes' 2>/dev/null
    podman stats --no-stream --format '{{.PIDs}}' a
    podman kill a >/dev/null; podman wait a; podman rm a >/dev/null; ls /run/brood-oci)sh"),
               "Seccomp:\t2\n4\n/dev/pts/0\r\n127\npaused\n67108864\n1\n137\n");
}

Test(podman, builds_without_a_warning_and_keeps_groups) {
  expect_equal(with_podman(R"sh(
    mkdir context; printf 'FROM box\nRUN echo step\n' >context/Containerfile
    podman build --network none --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 \
      --security-opt apparmor=unconfined context 2>&1 | grep -E '^step|brood-oci|rror'
    export -f podman run slowly; export manager
    setpriv --groups 42 bash -c 'run --rm --group-add keep-groups box id -G')sh"),
               "step\n0 42\n");
}

Test(podman, with_the_drop_in_knows_it_by_name_reads_its_errors_and_can_do_without_cgroups) {
  expect_equal(with_podman("template=" BROOD_SOURCE_DIR "/shim/packaging/podman.conf.in"
                           R"sh(
    sed "s#@prefix@#${OCI%/bin/*}#" "$template" >drop-in.conf; export CONTAINERS_CONF=$B/drop-in.conf
    OCI=brood-oci; run -d --name a --cgroups disabled box sleep 300 >/dev/null
    podman exec a nope 2>log; echo $?; cut -d: -f2,3 log
    podman --log-level debug rm -f -t 0 a 2>&1 | grep -o 'Configured OCI runtime kata')sh"),
               "127\n brood-oci: start container process\nConfigured OCI runtime kata\n");
}

Test(podman, sees_a_kill_for_memory) {
  expect_equal(with_podman(R"sh(
    run --rm --memory 16m --memory-swap 16m box dd if=/dev/zero of=/dev/null bs=64M count=1; echo $?)sh"),
               "137\n");
}

Test(containerd, passes_stdin_terminals_exit_codes_and_errors) {
  expect_equal(with_containerd(R"sh(
    echo piped | run --rm $image a sh -c 'read line; echo $line; exit 3'; echo $?
    export -f run; mkfifo keys
    SHELL=/bin/bash script -qec "run --rm -t $image b tty" /dev/null <>keys | grep -o '/dev/pts/0'
    run --rm $image c no-such-program 2>&1 | grep -o 'executable file not found in $PATH')sh"),
               "piped\n3\n/dev/pts/0\nexecutable file not found in $PATH\n");
}

Test(containerd, execs_pauses_measures_and_kills) {
  expect_equal(with_containerd(R"sh(
    task_is() { ctr task ls | grep -q $1; }
    run -d --seccomp --memory-limit 33554432 $image a sleep 300
    ctr task exec --exec-id x a sh -c 'grep Seccomp: /proc/self/status; exit 4'; echo $?
    ctr task pause a; task_is PAUSED && echo paused; ctr task resume a
    ctr task ps a | tail -n +2 | wc -l
    ctr task metrics a | grep -c 'memory.*limit.* 33554432'
    # ctr has no flag for swap, which the VM lane has.
    for file in /sys/fs/cgroup/default/a/memory.swap.max /sys/fs/cgroup/memory/default/a/memory.swappiness; do
      [ ! -e $file ] || echo 0 >$file
    done
    ctr task exec --exec-id y a dd if=/dev/zero of=/dev/null bs=64M count=1; echo $?
    ctr task kill -s KILL a; await task_is STOPPED
    ctr task rm a 2>&1 | grep -o 'exit code 137'; ctr container rm a; ls /run/containerd/runc/default)sh"),
               "Seccomp:\t2\n4\npaused\n1\n1\n137\nexit code 137\n");
}
