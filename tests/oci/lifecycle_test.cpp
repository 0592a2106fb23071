// runc's command line, as engines and people use it.
#include "tests/oci/box.h"
#include "tests/support/message.h"

using namespace brood::test;

Test(lifecycle, run_passes_stdio_and_the_exit_code_and_leaves_nothing) {
  expect_equal(
      Box().runs("cat; echo $$ >&2; exit 7").script("echo in | oci run a; echo $?; ls state"),
      "in\n1\n7\n");
}

Test(lifecycle, a_container_goes_from_created_through_running_to_stopped) {
  expect_equal(Box().runs("echo >/began; exec sleep 300").script(R"sh(
    oci create --pid-file pid a; status a; ls rootfs/began 2>/dev/null
    oci state a | grep -c "\"pid\": $(<pid),"
    oci create a
    echo broken >config.json
    oci start a; await test -e rootfs/began; status a
    oci start a; oci delete a
    oci kill a SIGKILL; await is a stopped
    oci kill a; oci exec a true; echo $?
    oci delete a; oci state a; oci delete --force a; echo $?)sh"),
               "created\n1\nbrood-oci: container a already exists\nrunning\n"
               "brood-oci: cannot start a container that is running\n"
               "brood-oci: cannot delete container a that is not stopped: running\n"
               "brood-oci: container not running: a is stopped\n"
               "brood-oci: cannot exec in a stopped container\n255\n"
               "brood-oci: container a does not exist\n0\n");
}

Test(lifecycle, a_created_container_ends_on_sigterm) {
  expect_equal(Box().script("oci create a; oci kill a; await is a stopped; status a"), "stopped\n");
}

Test(lifecycle, run_forwards_signals) {
  expect_equal(
      Box().runs("trap 'exit 9' USR1; echo >/up; while :; do sleep 0.05; done").script(R"sh(
    "$OCI" --root state run a & await test -e rootfs/up; kill -USR1 $!; wait $!; echo $?)sh"),
      "9\n");
}

Test(lifecycle, a_missing_program_fails_create_in_the_words_that_engines_know) {
  Box box;
  expect_contains(box.patch(R"({"process": {"args": ["nope"]}})").refusal(),
                  "exec: \"nope\": executable file not found in $PATH");
  expect_contains(box.patch(R"({"process": {"args": ["/nope"]}})").refusal(),
                  "no such file or directory");
  expect_contains(box.patch(R"({"process": {"args": ["/bin"]}})").refusal(), "permission denied");
}

Test(lifecycle, errors_reach_the_json_log) {
  Message entry(Box().script("oci --log log --log-format json start a 2>/dev/null; cat log"));
  expect_equal(entry.text("level"), "error");
  expect_equal(entry.text("msg"), "container a does not exist");
}

Test(lifecycle, a_message_cannot_break_out_of_the_json_log) {
  Message entry(
      Box().script(R"sh(oci --log log --log-format json start $'",\\\n' 2>/dev/null; cat log)sh"));
  expect_contains(entry.text("msg"), R"(invalid container id '",\\x0a')");
}

Test(lifecycle, checkpoints_and_ids_that_are_paths_are_refused) {
  expect_equal(Box().script("oci checkpoint --image-path x a; oci run ../a; oci delete -f .."),
               "brood-oci: checkpoint and restore are not supported\n"
               "brood-oci: invalid container id '../a': use letters, digits and _+-.\n"
               "brood-oci: invalid container id '..': use letters, digits and _+-.\n");
}

Test(lifecycle, list_ps_and_features_print_json) {
  Box box;
  std::string said = box.patch(R"({"annotations": {"a/b": "c"}})").script(R"sh(
    oci run -d --pid-file pid a
    echo "{\"list\": $(oci list -f json), \"ps\": $(oci ps -f json a), \"pid\": $(<pid),"
    echo "\"features\": $(oci features)}")sh");
  Message all(said);
  expect_equal(all.text("list/0/bundle"), box.dir().path());
  expect_equal(all.text("list/0/annotations"), R"({"a/b":"c"})");
  expect_equal(all.text("ps"), "[" + all.text("pid") + "]");
  expect_contains(all.text("features/mountOptions"), "\"rro\"");
  expect_contains(all.text("features/linux/memoryPolicy/modes"), "\"MPOL_BIND\"");
}

Test(lifecycle, ps_passes_options_to_ps_and_keeps_the_containers_lines) {
  expect_equal(Box().script(R"sh(oci run -d --pid-file pid a
    oci ps a -e -o comm,pid | sed "s/$(<pid)/N/" | xargs; oci ps a --format json | tr -d 0-9; oci ps a -e -o comm)sh"),
               "COMMAND PID sleep N\n[]\nbrood-oci: ps prints no column PID with these options\n");
}

Test(lifecycle, a_pidfd_goes_to_the_socket_that_asks_for_it) {
  Box box;
  box.dir().write("engine.py", R"py(
import os, signal, socket
server = socket.socket(socket.AF_UNIX); server.bind("draft"); server.listen(); os.rename("draft", "pidfd")
signal.pidfd_send_signal(socket.recv_fds(server.accept()[0], 100, 1)[1][0], signal.SIGKILL))py");
  expect_equal(box.script(R"sh(timeout 60 python3 engine.py & await test -e pidfd
    oci create --pidfd-socket pidfd a 2>/dev/null; wait $! && echo sent; await eval "! is a created")sh"),
               "sent\n");
}

Test(lifecycle, exec_has_the_namespaces_cgroups_and_confinement_of_the_container) {
  Box box;
  box.dir().write("look", R"sh(
    look() { cat /proc/$1/cgroup; grep -E '^(Cap|NoNew|Seccomp)' /proc/$1/status
             for ns in /proc/$1/ns/*; do readlink $ns; done; }
    [ "$(look 1)" = "$(look self)" ] && echo same)sh");
  box.dir().write("process.json", R"({"args": ["sh"], "cwd": "/"})");
  box.patch(R"({"linux": {"seccomp": {"defaultAction": "SCMP_ACT_ALLOW"}}})");
  expect_equal(box.script(R"sh(
    oci run -d a </dev/null; oci exec --process process.json a <look
    oci exec -u 5:6 -g 7 -e X=y --cwd /bin a sh -c 'id; echo $X $PWD; exit 4'; echo $?
    oci exec -t a tty </dev/null)sh"),
               "same\nuid=5 gid=6 groups=7\ny /bin\n4\n/dev/pts/0\n");
}

Test(lifecycle, a_terminal_is_relayed_or_sent_to_the_console_socket) {
  Box box;
  box.patch(R"({"process": {"terminal": true, "consoleSize": {"height": 11, "width": 22}}})");
  expect_equal(box.run("tty; stty size </dev/tty; echo hi >/dev/console"),
               "/dev/pts/0\n11 22\nhi\n");
  // Only a screen gets carriage returns, even if a pipe leads there.
  expect_equal(box.script(R"sh(export -f oci; mkfifo keys
    for command in 'oci run a' 'oci run a | cat'; do SHELL=/bin/bash script -qec "$command" /dev/null <>keys | tail -n 1; done)sh"),
               "hi\r\nhi\r\n");
  expect_contains(box.script("oci create a"), "needs --console-socket");
  box.dir().write("engine.py", R"py(
import os, socket
server = socket.socket(socket.AF_UNIX); server.bind("draft"); server.listen(); os.rename("draft", "console")
print(open(socket.recv_fds(server.accept()[0], 100, 1)[1][0]).readline(), end=""))py");
  expect_equal(box.script(R"sh(
    timeout 60 python3 engine.py & await test -e console; oci run -d --console-socket console a; wait)sh"),
               "/dev/pts/0\n");
}

Test(lifecycle, only_preserved_descriptors_get_in_and_they_may_have_gaps) {
  expect_equal(Box().runs("ls /proc/$$/fd; cat <&5").script(R"sh(
    oci --log log run --preserve-fds 4 a 3<&- 4<&- 5<<<kept 7</ 9</
    oci run -d --preserve-fds 99999999 b 5<<<too >out; await grep too out)sh"),
               "0\n1\n2\n5\nkept\ntoo\n");
}

Test(lifecycle, an_activated_container_is_told_its_own_pid_in_any_pid_namespace) {
  Box box;
  box.runs(R"([ "$LISTEN_PID" = $$ ] && echo "$LISTEN_FDS"; cat <&3)");
  std::string activate =
      R"sh(LISTEN_FDS=1 sh -c 'LISTEN_PID=$$ exec "$OCI" --root "$B/state" run a' 3<<<socket)sh";
  expect_equal(box.script(activate), "1\nsocket\n");
  box.patch(R"({"linux": {"namespaces": [{"type": "mount"}, {"type": "uts"}]}})");
  expect_equal(box.script_in_own_cgroups(activate), "1\nsocket\n");
}

Test(hooks, all_run_in_order_in_their_namespaces_with_the_state) {
  Box box;
  for (std::string_view stage : {"prestart", "createRuntime", "createContainer", "startContainer",
                                 "poststart", "poststop"}) {
    std::string script = fmt::format(
        R"sh(echo {} $(grep -o '"status":"[a-z]*"') $([ "$(hostname)" = inside ] && echo in) >>{}/log)sh",
        stage, stage == "startContainer" ? "" : box.dir().path("rootfs"));
    box.add(fmt::format("/hooks/{}", stage),
            fmt::format(R"({{"path": "/bin/sh", "args": ["sh", "-c", {}]}})",
                        brood::test::quoted(script)));
  }
  box.patch(R"({"hostname": "inside"})");
  expect_equal(box.script("oci create a; echo - >>rootfs/log; oci start a; oci delete -f a; tr -d "
                          "'\"' <rootfs/log"),
               "prestart status:created\ncreateRuntime status:created\n"
               "createContainer status:created in\n-\nstartContainer status:created in\n"
               "poststart status:running\npoststop status:stopped\n");
}

Test(hooks, one_that_fails_or_hangs_stops_the_container) {
  Box box;
  box.runs("echo >/ran");
  box.patch(
      R"({"hooks": {"createRuntime": [{"path": "/bin/sh", "args": ["sh", "-c", "echo why; exit 3"]}]}})");
  expect_contains(box.refusal(), "hooks.createRuntime[0]: /bin/sh: exited with status 3: why");
  box.patch(R"({"hooks": {"createRuntime": null, "startContainer": [
                {"path": "/bin/sleep", "args": ["sleep", "300"], "timeout": 1}]}})");
  expect_contains(box.refusal(), "did not end within 1 s");
  expect_equal(box.script("ls rootfs/ran 2>/dev/null"), "");
}

Test(hooks, a_poststart_that_fails_stops_the_container_from_version_1_3) {
  Box box;
  box.patch(R"({"hooks": {"poststart": [{"path": "/bin/false"}]}})");
  const char* script = "oci create a; oci start a; echo $?; status a";
  std::string why = "hooks.poststart[0]: /bin/false: exited with status 1\n";
  expect_equal(box.script(script), "brood-oci: " + why + "1\nstopped\n");
  expect_contains(box.refusal(), why);
  expect_equal(box.patch(R"({"ociVersion": "1.2.1"})").script(script),
               "brood-oci: warning: " + why + "0\nrunning\n");
}

Test(hooks, one_from_the_image_has_the_payloads_filter_and_environment) {
  Box box;
  box.patch(
      R"({"linux": {"seccomp": {"defaultAction": "SCMP_ACT_ALLOW"}}, "hooks": {"startContainer": [
    {"path": "/bin/sh", "args": ["sh", "-c", "grep Seccomp: /proc/self/status >/seen; echo $HOME >>/seen"]}]}})");
  expect_equal(box.run("cat /seen"), "Seccomp:\t2\n/\n");
}

Test(lifecycle, a_create_that_is_killed_at_any_moment_leaves_nothing_after_delete) {
  Box box;
  box.patch(R"({"linux": {"cgroupsPath": "/made/for/it"}})");
  std::string check =
      R"sh(oci delete --force a; ls state; find /sys/fs/cgroup -name made; echo done)sh";
  expect_equal(box.script_in_own_cgroups(R"sh(mkdir state
    for spins in {0..1500..50}; do
      "$OCI" --root state create a & for ((i = 0; i < spins; ++i)); do :; done
      { kill -KILL $!; wait $!; } 2>/dev/null; oci delete --force a
    done; )sh" + check),
               "done\n");
  box.patch(R"({"hooks": {"createContainer": [
    {"path": "/bin/sh", "args": ["sh", "-c", "echo >$B/stuck; sleep 300"]}]}})");
  expect_equal(box.script_in_own_cgroups(R"sh(
    "$OCI" --root state create a & await test -e stuck; status a
    { kill -KILL $!; wait $!; } 2>/dev/null; status a; )sh" +
                                         check),
               "creating\nstopped\ndone\n");
}

Test(config, a_bad_field_is_named) {
  const std::pair<const char*, const char*> cases[] = {
      {R"({"ociVersion": "2.0.0"})", "ociVersion: '2.0.0'"},
      {R"({"root": null})", "root: is missing"},
      {R"({"root": {"path": "nowhere"}})", "nowhere: no such file"},
      {R"({"process": {"args": []}})", "process.args: must name"},
      {R"({"process": {"cwd": "bin"}})", "process.cwd: must be an absolute path"},
      {R"({"process": {"env": ["A=b", 1]}})", "process.env[1]: must be a string"},
      {R"({"process": {"user": {"uid": 4294967295}}})", "process.user.uid: must be a whole number"},
      {R"({"process": {"apparmorProfile": "no-such-profile"}})", "process.apparmorProfile: "},
      {R"({"mounts": [{"destination": "/x", "source": "/tmp", "options": ["bind", "readonly"]}]})",
       "mounts[0].options: a bind mount has no option 'readonly'"},
      {R"({"mounts": [{"destination": "/x", "type": "tmpfs", "options": ["size=much"]}]})",
       "mounts[0]: /x: "},
      {R"({"linux": {"namespaces": [{"type": "mount"}]}})", "hostname: needs a uts namespace"},
      {R"({"linux": {"namespaces": [{"type": "pid"}, {"type": "pid"}]}})",
       "namespaces[1].type: is listed twice"},
      {R"({"linux": {"namespaces": [{"type": "uts", "path": "/proc/self/ns/uts"}]}})",
       "is the runtime's own"},
      {R"({"linux": {"sysctl": {"vm.no_such_setting": "1"}}})",
       "linux.sysctl.vm.no_such_setting: belongs to no"},
      {R"({"linux": {"cgroupsPath": "a/../b"}})", "linux.cgroupsPath: "},
      {R"({"linux": {"resources": {"memory": {"limit": "1G"}}}})",
       "linux.resources.memory.limit: must be"},
      {R"({"linux": {"seccomp": {"defaultAction": "ALLOW"}}})",
       "linux.seccomp.defaultAction: unknown"},
      {R"({"linux": {"intelRdt": {"closID": "a"}}})", "linux.intelRdt: is not supported"},
  };
  Box box;
  std::string original = box.script("cat config.json");
  for (const auto& [patch, message] : cases) {
    box.dir().write("config.json", original);
    expect_contains(box.runs("true").patch(patch).refusal(), message);
  }
}

Test(config, unknown_properties_and_a_windows_editor_do_no_harm) {
  Box box;
  box.patch(R"({"future": 1, "linux": {"future": {}}, "windows": {"layerFolders": 3}})")
      .runs("echo ok");
  expect_equal(box.script(R"sh(sed -i '1s/^/\xEF\xBB\xBF/; s/$/\r/' config.json; oci run a)sh"),
               "ok\n");
}
