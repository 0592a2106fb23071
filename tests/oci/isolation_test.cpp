// What a container is given, and what it is kept from.
#include "tests/oci/box.h"

using namespace brood::test;

Test(process, gets_its_ids_capabilities_limits_and_scheduling) {
  Box box;
  box.dir().write("rootfs/etc/passwd", "u:x:1000:1000::/home/u:/bin/sh\n");
  box.patch(R"({"process": {
    "user": {"uid": 1000, "gid": 1001, "additionalGids": [5], "umask": 63}, "cwd": "/made/for/it",
    "env": ["PATH=/bin", "A=old", "A=new", "HOME="], "oomScoreAdj": 900,
    "capabilities": {"inheritable": ["CAP_KILL"], "ambient": ["CAP_KILL"]},
    "rlimits": [{"type": "RLIMIT_NOFILE", "soft": 100, "hard": 200}],
    "scheduler": {"policy": "SCHED_BATCH", "nice": 19},
    "ioPriority": {"class": "IOPRIO_CLASS_BE", "priority": 6}}})");
  expect_equal(box.run(R"sh(id -u; id -G; umask; echo $A $HOME $PWD; ulimit -Sn; ulimit -Hn
    cat /proc/1/oom_score_adj; grep -E 'CapEff|NoNew' /proc/1/status
    cut -d' ' -f19,41 /proc/1/stat; ionice -p 1; echo reopened >/dev/stdout)sh"),
               "1000\n1001 5\n0077\nnew /home/u /made/for/it\n100\n200\n900\n"
               "CapEff:\t0000000000000020\nNoNewPrivs:\t1\n19 3\nbest-effort: prio 6\nreopened\n");
}

Test(process, has_neither_the_umask_nor_the_affinity_of_the_caller) {
  expect_equal(Box().script(R"sh(
    look='umask; grep Cpus_allowed: /proc/self/status'
    oci run -d --pid-file pid a; oci exec a sh -c "$look" >usual; head -n 1 usual
    umask 077; taskset -pc "$(taskset -pc $$ | grep -oE '[0-9]+$')" $$ >/dev/null
    oci run -d b; oci exec b sh -c "$look" | diff usual -
    oci exec b sh -c 'sed -n "s/^Umask:\t//p; /^Cpus_allowed:/p" /proc/1/status' | diff usual -)sh"),
               "0022\n");
}

Test(process, keeps_the_callers_groups_only_if_the_annotation_says_so) {
  Box box;
  const char* script = R"sh(with_groups() { setpriv --groups 41,42 "$OCI" --root state "$@"; }
    with_groups run -d a; with_groups exec a sh -c 'id -G; grep Groups /proc/1/status')sh";
  expect_equal(box.script(script), "0\nGroups:\t \n");
  box.patch(R"({"annotations": {"run.oci.keep_original_groups": "1"}})");
  expect_equal(box.script(script), "0 41 42\nGroups:\t41 42 \n");
}

Test(process, ambient_capabilities_warn_only_if_some_are_inheritable) {
  Box box;
  box.patch(R"({"process": {"capabilities": {"ambient": ["CAP_KILL"]}}})");
  expect_equal(box.run("grep CapAmb /proc/1/status"), "CapAmb:\t0000000000000000\n");
  box.patch(R"({"process": {"capabilities": {"inheritable": ["CAP_AUDIT_WRITE"]}}})");
  expect_contains(box.run("true"), "ambient: cannot grant cap_kill");
}

Test(process, a_filter_without_no_new_privs_needs_no_setup_call_and_leaves_no_capability) {
  Box box;
  box.patch(R"({"process": {"noNewPrivileges": false}, "linux": {"seccomp": {
    "defaultAction": "SCMP_ACT_ALLOW", "syscalls": [{"action": "SCMP_ACT_KILL_PROCESS",
    "names": ["capset", "setresuid", "setgroups", "sendmsg", "recvmsg", "accept4"]},
    {"action": "SCMP_ACT_ERRNO", "errnoRet": 28, "names": ["mkdir", "mkdirat"]}]}}})");
  const char* look = "grep -E 'CapPrm|NoNew' /proc/1/status; mkdir /dev/shm/x";
  std::string rest =
      "\nNoNewPrivs:\t0\nmkdir: can't create directory '/dev/shm/x': No space left on device\n";
  expect_equal(box.run(look), "CapPrm:\t0000000020000420" + rest);
  box.patch(R"({"process": {"user": {"uid": 1000}}})");
  expect_equal(box.run(look), "CapPrm:\t0000000000000000" + rest);
}

Test(process, the_seccomp_listener_goes_to_the_agent) {
  Box box;
  box.patch(R"({"linux": {"seccomp": {"defaultAction": "SCMP_ACT_ALLOW", "listenerPath": "$B/agent",
    "listenerMetadata": "hello", "syscalls": [{"action": "SCMP_ACT_NOTIFY", "names": ["sendmsg"]}]}}})");
  box.dir().write("agent.py", R"py(
import json, os, socket
server = socket.socket(socket.AF_UNIX); server.bind("draft"); server.listen(); os.rename("draft", "agent")
text, fds, _, _ = socket.recv_fds(server.accept()[0], 9999, 1)
state = json.loads(text)
print(state["fds"], state["metadata"], state["state"]["id"], os.readlink(f"/proc/self/fd/{fds[0]}")))py");
  expect_equal(
      box.script(
          "timeout 60 python3 agent.py & await test -e agent; oci create a; oci start a; wait"),
      "['seccompFd'] hello a anon_inode:seccomp notify\n");
}

Test(namespaces, new_ones_get_their_names_sysctls_and_clocks) {
  Box box;
  box.add("/linux/namespaces", R"({"type": "time"})").patch(R"({"domainname": "example", "linux": {
    "sysctl": {"net.ipv4.ip_default_ttl": "33", "kernel.msgmax": "4444"}, "personality": {"domain": "LINUX32"},
    "timeOffsets": {"boottime": {"secs": 1000000000}}}})");
  expect_equal(
      box.run(R"sh(cd /proc/sys; cat kernel/domainname net/ipv4/ip_default_ttl kernel/msgmax
    cat /proc/1/personality /sys/class/net/lo/flags; cut -d: -f3 /proc/1/cgroup | sort -u
    echo $(($(cut -d. -f1 /proc/uptime) / 1000000000)))sh"),
      "example\n33\n4444\n00000008\n0x9\n/\n1\n");
}

Test(namespaces, a_user_namespace_maps_ids_and_still_has_devices_and_private_sources) {
  Box box;
  box.with_user_namespace();
  box.dir().write("private/data/file", "bound\n");
  box.add("/mounts", bind_mount("private/data", "/data", "bind"));
  expect_equal(box.script(R"sh(chmod 700 private; oci run -d a
    oci exec a sh -c 'id -u; cat /data/file; echo >/made >/dev/null; chmod 666 /dev/null'
    oci exec -t -u 7 a id -u </dev/null; stat -c %u:%g rootfs/made)sh"),
               "0\nbound\nchmod: /dev/null: Read-only file system\n7\n100000:200000\n");
}

Test(namespaces, an_interface_moves_in_with_its_global_addresses) {
  Box box;
  box.with_user_namespace().runs(
      "ip -o address show up | grep -v ' lo \\|fe80' | awk '{print $2, $4}'");
  const char* script = R"sh(export -f oci; unshare --net bash -c '
    ip link add one type veth peer name two; ip address add 192.0.2.1/24 dev one
    ip address add 2001:db8::1/64 dev one; ip address add 192.0.2.9/32 scope link dev one
    oci run a || ip -o link show one | wc -l')sh";
  box.patch(R"({"linux": {"netDevices": {"one": {"name": "in%d"}},
    "sysctl": {"net.ipv4.conf.in0.forwarding": "1"}}})");
  expect_equal(box.script(script), "in0 192.0.2.1/24\nin0 2001:db8::1/64\n");
  box.patch(R"({"linux": {"netDevices": {"one": {"name": "lo"}}}})");
  expect_equal(box.script(script),
               "brood-oci: linux.netDevices.one: the container has an interface 'lo' already\n1\n");
}

Test(namespaces, those_of_another_container_can_be_joined) {
  Box box;
  box.with_user_namespace();
  expect_equal(box.script(R"sh(
    oci run -d --pid-file pid a
    sed -Ei "s#\{\"type\":\"(user|pid|ipc|uts)\"#&,\"path\":\"/proc/$(<pid)/ns/\1\"#g
             s#\{\"type\":\"network\"#&,\"path\":\"/proc/$(<pid)/ns/net\"#" config.json
    oci run -d --pid-file other b
    for ns in user pid ipc uts net mnt; do [ /proc/$(<pid)/ns/$ns -ef /proc/$(<other)/ns/$ns ] && echo $ns; done
    oci delete -f b; status a)sh"),
               "user\npid\nipc\nuts\nnet\nrunning\n");
}

// The second container's cgroup is frozen, which holds its process as it was born.
Test(namespaces, a_process_with_a_new_user_namespace_is_hidden_in_the_pid_namespace_it_joins) {
  if (!host_is_cgroup_v2() && access("/sys/fs/cgroup/unified", F_OK) != 0) cr_skip_test("v1 only");
  Box box;
  box.script("cp config.json first.json");
  box.with_user_namespace();
  box.patch(R"({"mounts": [{"destination": "/dev", "type": "tmpfs"}],
    "linux": {"cgroupsPath": "/b", "resources": {"unified": {"cgroup.freeze": "1"}}}})");
  expect_equal(box.script_in_own_cgroups(R"sh(
    mv config.json second.json; mv first.json config.json; mkdir -p rootfs/{proc,dev,sys}
    oci run -d --pid-file pid a
    sed "s#{\"type\":\"pid\"#&,\"path\":\"/proc/$(<pid)/ns/pid\"#" second.json >config.json
    b=$(ls -d /sys/fs/cgroup/unified 2>/dev/null || echo /sys/fs/cgroup)/b
    oci run -d b & await grep -q 'frozen 1' $b/cgroup.events
    oci exec a sh -c 'cat /proc/2/comm; cd /proc/2/root' 2>&1 | grep -oE '^brood-oci$|Permission denied'
    echo 0 >$b/cgroup.freeze; wait; status b; oci delete -f b)sh",
                                         {"KEEP_UNIFIED=1"}),
               "brood-oci\nPermission denied\nrunning\n");
}

Test(namespaces, only_root_joins_a_pid_namespace_with_a_new_user_namespace) {
  expect_contains(Box().script(R"sh(
    cp "$OCI" copy; oci run -d --pid-file pid a; touch joined; rm config.json; chown -R 54321 .
    mount --bind /proc/$(<pid)/ns/pid joined
    as_user() { setpriv --reuid 54321 --regid 54321 --clear-groups ./copy --root own "$@"; }
    as_user spec --rootless
    sed -i "s#\"type\": \"pid\"#&, \"path\": \"$B/joined\"#" config.json
    as_user run b)sh"),
                  "only root can join a pid namespace with a new user namespace");
}

Test(namespaces, without_a_mount_namespace_the_hosts_is_shared_and_unchanged) {
  Box box;
  box.patch(R"({"hostname": null, "linux": {"namespaces": [{"type": "pid"}, {"type": "ipc"}]}})");
  expect_equal(box.script(R"sh(
    oci run -d --pid-file pid a; [ /proc/$(<pid)/ns/mnt -ef /proc/self/ns/mnt ] && echo shared
    grep -c "$B" /proc/self/mountinfo; oci exec a sh -c 'cat /proc/1/comm; echo /../*')sh"),
               "shared\n0\nsleep\n/../bin /../dev /../proc /../sys\n");
}

Test(image, symlinks_do_not_lead_mounts_devices_or_the_working_directory_out) {
  Box box;
  box.script("mkdir host; ln -s $B/host rootfs/dev; ln -s ../host rootfs/up");
  box.add("/mounts", bind_mount("config.json", "/up/sub/file", "bind,ro"));
  box.add("/linux/devices", R"({"path": "/up/pipe", "type": "p"})")
      .patch(R"({"process": {"cwd": "/up/cwd"}})");
  expect_equal(box.runs("pwd -P; ls ..; ls /dev/null").script("oci run a; ls -A host"),
               "/host/cwd\ncwd\npipe\nsub\n/dev/null\n");
}

Test(image, a_mount_that_a_symlink_leads_onto_the_root_is_refused) {
  Box box;
  box.script("ln -s / rootfs/data");
  box.runs("true").add("/mounts", R"({"destination": "/data", "type": "tmpfs"})");
  expect_contains(box.refusal(), "leads to the root itself");
}

Test(image, proc_on_a_symlink_is_refused) {
  Box box;
  box.script("ln -s bin rootfs/proc");
  expect_contains(box.refusal(), "/proc must not be reached through a symlink");
}

Test(image, a_fifo_for_passwd_does_not_hang_the_runtime) {
  Box box;
  box.script("mkdir rootfs/etc; mkfifo rootfs/etc/passwd");
  expect_equal(box.run("echo $HOME"), "/\n");
}

Test(image, the_working_directory_cannot_be_a_descriptor) {
  expect_equal(Box().script(R"sh(oci run -d a
    for fd in {3..12}; do oci exec --preserve-fds 1 --cwd /proc/self/fd/$fd a true 3<"$B" 2>/dev/null && echo $fd; done
    oci exec --cwd /bin a echo done)sh"),
               "done\n");
}

// It works on a copy of the runtime, and from the host, where it has more privilege than any
// container.
Test(image, the_runtimes_binary_cannot_be_written_through_a_containers_process) {
  expect_equal(Box().script(R"sh(
    cp "$OCI" copy; ./copy --root state create --pid-file pid a
    exec 7</proc/$(<pid)/exe; [ /proc/self/fd/7 -ef copy ] && echo "not copied"
    oci delete a; (: >>/proc/self/fd/7) 2>&1 | grep -o 'Read-only file system')sh"),
               "not copied\nRead-only file system\n");
}

Test(image, the_runtimes_binary_stays_read_only_when_the_hosts_mount_does_not) {
  expect_equal(Box().script(R"sh(
    mkdir usr; cp "$OCI" usr/copy; mount --bind -o ro usr usr
    usr/copy --root state create --pid-file pid a; exec 7</proc/$(<pid)/exe; oci delete a
    mount -o remount,bind,rw usr; (: >>/proc/self/fd/7) 2>&1 | grep -o 'Read-only file system')sh"),
               "Read-only file system\n");
}

Test(rootless, an_ordinary_user_runs_the_bundle_that_spec_writes) {
  expect_equal(Box().script(R"sh(
    cp "$OCI" copy; rm config.json; chown -R 54321:54321 .
    as_user() { setpriv --reuid 54321 --regid 54321 --clear-groups ./copy --root own "$@"; }
    as_user spec --rootless; sed -i 's/"terminal": true/"terminal": false/' config.json
    echo 'id -u; echo >/dev/null; exit 5' | as_user run a; echo $?
    sed -i 's/"sh"/"sleep", "60"/' config.json
    as_user run -d a; as_user exec a cat /proc/1/comm; as_user delete -f a)sh"),
               "0\n5\nsleep\n");
}
