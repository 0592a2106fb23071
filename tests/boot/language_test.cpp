// The rc language: imports, properties, actions and what `brood check` says of a file.

#include "policy/config.h"
#include "tests/boot/boot_site.h"

using namespace brood;
using namespace brood::test;

Test(language, imports_take_files_folders_and_properties) {
  TempDir dir;
  dir.write("conf.d/20-b.rc", "service b b\nimport ../mode.fast.rc\n");
  dir.write("conf.d/10-a.rc", "service a ./a\n");
  dir.write("conf.d/10-a.rc~", "not a config");
  dir.write("mode.fast.rc", "service fast f\n");
  std::string main = dir.write("main.rc",
                               "import conf.d\nimport ./mode.${ro.mode}.rc\n"
                               "import mode.${other:-fast}.rc\nservice first f\n");
  Words names;
  Config config = must(read_config(main, {{"ro.mode", "fast"}}));
  for (const ServiceConfig& service : config.services) names.push_back(service.name);
  expect_equal(join(names, " "), "first a b fast");
  expect_equal(config.services[1].folder, dir.path("conf.d"));

  expect_error(read_config(main), "main.rc:2: import: the property 'ro.mode' is not set");
  expect_error(read_config(main, {{"ro.mode", "slow"}}), "main.rc:2: import:");
  dir.write("mode.fast.rc", "\nimport main.rc\n");
  expect_error(read_config(main), "mode.fast.rc:2: import cycle");
}

Test(language, a_fault_gets_its_line_and_the_likely_fix) {
  const std::pair<const char*, const char*> faults[] = {
      {"on init\n strat x", ":2: unknown command 'strat' (did you mean 'start'?)"},
      {"on a=b", ":1: on: 'a=b' is not an event (did you mean 'property:a=b'?)"},
      {"on a b", "expected && before 'b'"},
      {"on a && b", "only one event"},
      {"on init\n write f two words", ":2: write: expected PATH TEXT, with quotes"},
      {"on init\n write f ${a", "never closed"},
      {"on init\n exec --", ":2: exec: expected"},
      {"on init\n setprop init.svc.a x", "use start or stop"},
      {"on init\n mkdir a rwx", "not a mode"},
      {"on a\n trigger b\non b\n trigger a", ":4: trigger loop: a -> b -> a"},
      {"service worker w\non init\n start wroker", ":3: start: there is no service 'wroker' (did"},
      {"service a a\n onshot", ":2: unknown option 'onshot' (did you mean 'oneshot'?)"},
      {"service a a\n disabled false", ":2: disabled takes no value"},
      {"service a a\n socket s tcp 660", "not stream, dgram or seqpacket"},
      {"service a a\n socket s stream 660\nservice b b\n socket s stream 660", ":3: socket s"},
      {"service a a\nservice a b", ":2: service a is already defined at x.rc:1; add 'override'"},
      {"service exec a", "a zygote has this name"},
      {"zygote py python\nservice a a\n zygote pi", "no zygote 'pi' (did you mean 'py'?)"},
      {"zygote a native\n parent b\nzygote b native\n parent a", "its parents form a cycle"},
      {"zygote a native\nzygote b python\n parent a", "so write: zygote b native"},
      {"zygote a native\n preload-data x/f y/f", "has the same file name"},
  };
  for (auto [text, naming] : faults) expect_error(parse_config(text, "x.rc", "/"), naming);
  expect_contains(must(parse_config("on lateinit\n", "x.rc", "/")).warnings.at(0),
                  "x.rc:1: warning: nothing triggers 'lateinit' (did you mean 'late-init'?)");
}

Test(language, an_imported_file_reads_the_same_however_it_was_saved) {
  std::string wide = "\xFF\xFE";
  for (char c : std::string("service s p a\r\n memcg.limit_in_bytes 256M\r\n")) wide += {c, '\0'};
  TempDir dir;
  std::string main = dir.write("main.rc", "import saved.rc");
  for (const std::string& saved :
       Words{wide, "\xEF\xBB\xBFservice s p a\r\n\tmemcg.limit_in_bytes\t256mb  ",
             "service\u00A0s p a\r\u00A0\u00A0memory 256\u00A0MiB\r"}) {
    dir.write("saved.rc", saved);
    ServiceConfig service = must(read_config(main)).services.at(0);
    expect_equal(join(service.command, "|"), "p|a");
    expect_equal(service.options.memory.value_or(Bytes{}).count, 256U << 20);
  }
}

Test(language, check_warns_of_each_thing_that_only_android_has) {
  BootSite site;
  Finished done = site.brood({"check", site.write("phone.rc", R"(import /vendor/etc/init/extra.rc
service runtime /system/bin/runtime --zygote
    group root readproc
    socket runtime stream 660 root system
    onrestart restart cameras
    onrestart exec_background - system -- /system/bin/tidy
    task_profiles Fast
    writepid /dev/stune/top/tasks
    critical window=${crash.window:-off} target=recovery
)")});
  expect_equal(done.code, 0);
  for (const char* thing : {"phone.rc:1: warning", "/system/bin/runtime", "'readproc'", "'system'",
                            "'cameras'", "/system/bin/tidy", "phone.rc:7: warning: only Android",
                            "/dev/stune/top/tasks", "reboot target"}) {
    expect_contains(done.err, thing);
  }
  site.refuses({"check", site.write("typo.rc", "service a /bin/true\n user nobdy\n")},
               "typo.rc:1: service a: this host has no user 'nobdy'");
}

Test(actions, run_in_order_and_wait_for_their_programs) {
  BootSite site;
  site.serve(R"(
on late-init
    trigger last
    exec_start step
on last && property:ro.mode=fast && property:made=*
    exec -- /bin/sh -c "echo last ${ro.mode} $${GREETING} >> order"
on last && property:ro.mode=slow
    exec -- /bin/sh -c "echo wrong >> order"
on init
    exec -- /bin/sh -c "sleep 0.2; echo init >> order"
    exec -- /bin/false
    export GREETING hello
    mkdir made/deep 0750 nobody nogroup
    exec - nobody nogroup -- /bin/sh -c "id -un > made/deep/who"
    setprop made yes
on early-init
    write order "early-init\n"
service step /bin/sh -c "sleep 0.2; echo step >> order"
)",
             {"--prop", "ro.mode=fast"});
  expect_equal(site.await_lines("order", 4), "early-init\ninit\nstep\nlast fast hello\n");
  expect_equal(site.await_lines("made/deep/who"), "nobody\n");
  expect_equal(shell("stat -c '%a %U %G' " + site.path("made/deep")), "750 nobody nogroup\n");
  expect_contains(site.log(), "site.rc:11: exec: /bin/false: it exited with status 1");
  expect_equal(site.property("init.svc.step"), "stopped");
}

Test(actions, follow_the_properties_that_the_operator_sets) {
  BootSite site;
  site.serve(R"(
tenant guest
    peers nobody
on property:ro.mode=fast
    setprop booted ${ro.mode}
on property:a=1 && property:b=*
    setprop both ${a}-${b}
)",
             {"--prop", "ro.mode=fast"});
  site.await_property("booted", "fast");
  site.ok({"setprop", "a", "1"});
  expect_equal(site.ok({"getprop", "both"}), "");
  site.ok({"setprop", "b", "two words"});
  site.await_property("both", "1-two words");
  expect_contains(site.ok({"getprop"}), "init.svc.exec=running\n");
  site.refuses({"setprop", "ro.mode", "slow"}, "read-only");
  site.refuses({"setprop", "a b", "1"}, "not a property's name");
  for (const char* request : {R"({"op":"getprop"})", R"({"op":"setprop","name":"a","value":"2"})",
                              R"({"op":"stop","name":"exec"})", R"({"op":"reload"})"}) {
    expect_contains(site.connect_as(65534).ask(request).text("message"), "only the operator");
  }
}

Test(actions, a_loop_is_reported_and_cut_off) {
  BootSite site;
  site.serve(R"(on property:spin=*
    setprop spin a
    setprop spin b
on property:init.svc.once=stopped
    start once
service once /bin/true
    oneshot
on init
    start once
)");
  site.ok({"setprop", "spin", "go"});
  site.await_log("site.rc:1: trigger loop");
  site.await_log("site.rc:4: trigger loop");
  site.sh("echo served").prints("served\n");
}

Test(actions, a_slow_program_holds_up_no_job_and_no_shutdown) {
  BootSite site;
  site.serve("on init\n exec -- /bin/sh -c \"echo $$ > pid; exec sleep 600\"\n setprop after 1\n");
  pid_t program = pid_in(site.await_lines("pid"));
  site.sh("echo served").prints("served\n");
  expect_equal(site.property("after"), "");
  expect_equal(site.stop(), 0);
  expect_true(!is_running(program), "the program has gone");
}
