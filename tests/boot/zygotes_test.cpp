// The options of a zygote's life, and reloading.

#include <sys/file.h>
#include <sys/stat.h>

#include "base/files.h"
#include "tests/boot/boot_site.h"

using namespace brood;
using namespace brood::test;

namespace {

constexpr const char* kDataPlugin = R"(#include <brood/plugin.h>
#include <stdio.h>
static int preloaded;
int brood_preload(void) { return preloaded++; }
int brood_main(int argc, char** argv) {
  size_t size = 0;
  const char* data = brood_zygote_data(argv[1], &size);
  printf("%d %.*s\n", preloaded, data ? (int)size : 4, data ? data : "none");
  return 0;
})";

Job call(const BootSite& site, const std::string& zygote, const Words& argv,
         const Words& flags = {}) {
  return site.run(argv, Words{"--zygote", zygote} + flags);
}

}  // namespace

Test(zygotes, a_lazy_one_preloads_at_its_first_request) {
  BootSite site;
  site.write("model.py", "print('preloading')\ntoken = 1\n");
  site.write("broken.py", "raise ValueError('no good')\n");
  site.serve(kTokenZygote +
             " lazy\nzygote bad python /usr/bin/python3\n lazy\n preload broken.py\n");
  expect_contains(site.ok({"status"}), "lazy");
  expect_true(site.log().find("preloading") == std::string::npos, "it has not preloaded");
  site.py("py", kPrintToken).prints("1\n");
  expect_contains(site.log(), "preloading");
  for (int attempt = 0; attempt < 2; ++attempt) site.py("bad", "pass").refused("no good");
}

Test(zygotes, a_preload_list_only_warns_of_what_is_missing) {
  BootSite site;
  site.write("lists/modules", "# stock\r\ndecimal\r\nno_such_module  # gone\r\n./absent.py\r\ncsv");
  site.serve("zygote py python /usr/bin/python3\n preload-list lists/modules\n");
  site.py("py", "import sys; print('decimal' in sys.modules, 'csv' in sys.modules)")
      .prints("True True\n");
  expect_contains(site.log(), "modules:3: zygote py: preload no_such_module: warning");
  expect_contains(site.log(), "modules:4: zygote py: preload " + site.path("lists/absent.py"));
}

Test(zygotes, data_is_mapped_read_only_and_found_by_name) {
  BootSite site;
  site.plugin("data.so", kDataPlugin);
  chmod(site.write("secret/table.bin", "contents").c_str(), 0600);
  site.serve(R"(zygote c native
    preload ./data.so
    preload-data secret/table.bin
zygote py python /usr/bin/python3
    preload-data secret/table.bin
)");
  call(site, "c", {"data.so", "table.bin"}).prints("1 contents\n");
  call(site, "c", {"data.so", "other"}).prints("1 none\n");
  site.py("py", "from brood_zygote import data; t = data['table.bin']; print(bytes(t), t.readonly)")
      .prints("b'contents' True\n");
}

Test(zygotes, a_child_shares_what_its_parent_preloaded_and_follows_it) {
  BootSite site;
  site.write("model.py", kTokenModule);
  site.write("dice.py", "import random\ndice = random.Random()\n");
  site.serve("zygote more python\n parent py\n preload dice.py\n" + kTokenZygote + " env A=1\n");
  std::string token = site.py("py", kPrintToken).out;
  site.py("more", kPrintToken).prints(token);
  const char* look = "import os, sys; print('dice' in sys.modules, os.environ['A'])";
  site.py("more", look).prints("True 1\n");
  site.py("py", look).prints("False 1\n");
  const char* roll = "from dice import dice; print(dice.random())";
  expect_true(site.py("more", roll).out != site.py("more", roll).out, "each job has its own seed");

  pid_t child = site.zygote_pid("more");
  kill(child, SIGKILL);
  child = site.await_zygote("more", child);
  site.py("more", kPrintToken).prints(token);
  kill(site.zygote_pid("py"), SIGKILL);
  child = site.await_zygote("more", child);
  std::string renewed = site.py("py", kPrintToken).out;
  expect_true(renewed != token, "the parent preloaded again");
  site.py("more", kPrintToken).prints(renewed);
  site.stop(SIGKILL);
  await_death(child);
  site.serve();
}

Test(zygotes, a_child_settles_those_of_its_parents_objects_that_it_has_used) {
  BootSite site;
  site.write("base.py", R"(import concurrent.futures, numpy, os
pool = concurrent.futures.ThreadPoolExecutor(1)
class Last:
    def __del__(self, write=os.write): write(1, b'last')
last = Last()
)");
  site.write("draws.py", "import numpy\nnumpy.random.normal()\n");
  site.write("works.py", "import base\nbase.pool.submit(int).result()\n");
  site.write("freezes.py", "import gc, numpy\ndice = numpy.random.default_rng()\ngc.freeze()\n");
  std::string config = fmt::format("zygote py python {}\n preload ./base.py\n", kPython);
  for (const char* name : {"draws", "works", "freezes"}) {
    config += fmt::format("zygote {0} python\n parent py\n preload ./{0}.py\n", name);
  }
  site.serve(config);
  site.py("draws", "pass").prints("last");
  site.py("works", "import base; print(base.pool.submit(int, 3).result())").prints("3\nlast");
  for (auto [zygote, roll] :
       {std::pair("draws", "import numpy; print(numpy.random.normal())"),
        std::pair("freezes", "import freezes; print(freezes.dice.random())")}) {
    expect_true(site.py(zygote, roll).out != site.py(zygote, roll).out,
                "each job has its own seed");
  }
}

Test(zygotes, a_native_child_adds_plugins_and_data) {
  BootSite site;
  site.plugin("one.so", kDataPlugin);
  site.plugin("two.so", kDataPlugin);
  site.write("a", "first");
  site.write("b", "second");
  site.serve(R"(zygote base native
    preload ./one.so
    preload-data a
zygote more native
    parent base
    lazy
    preload ./two.so
    preload-data b
)");
  call(site, "more", {"one.so", "b"}).prints("1 second\n");
  call(site, "more", {"two.so", "a"}).prints("1 first\n");
  call(site, "base", {"one.so", "b"}).prints("1 none\n");
  call(site, "more", {"one.so", "b"}, {"--invoke-with", "env"}).prints("1 second\n");
}

Test(zygotes, invoke_with_starts_a_job_cold_under_the_operators_wrapper) {
  BootSite site;
  site.write("model.py", kTokenModule);
  chmod(site.write("wrap", "#!/bin/sh\necho \"[$1]\"; shift; exec \"$@\"\n").c_str(), 0755);
  site.program("host", R"(#include <brood/zygote.h>
#include <stdio.h>
int main(int argc, char** argv) { return printf("%s %s\n", argv[1], brood_zygote_serve(0)->argv[0]) < 0; })");
  site.serve(kTokenZygote +
             "zygote app program ./host own\n invoke-with ./wrap \"two words\"\n"
             "tenant guest\n peers nobody\n");
  Words wrapped = {"--invoke-with", site.path("wrap") + " x"};
  Job job = site.sh("echo inside", wrapped);
  job.prints("[x]\ninside\n");
  expect_equal(job.report.text("warm"), "false");
  call(site, "app", {"jobs"}).prints("[two words]\nown jobs\n");
  job = site.py("py", kPrintToken, wrapped);
  job.ends("ok", 0);
  expect_true(job.out != "[x]\n" + site.py("py", kPrintToken).out, "it preloaded for itself");
  expect_contains(
      site.connect_as(65534).run({"true"}, R"("options":{"invoke-with":"env"})").text("message"),
      "only the operator");
}

Test(zygotes, requests_wait_through_a_restart_and_fail_at_a_stop) {
  BootSite site;
  site.write("model.py", std::string(kTokenModule) + "import time; time.sleep(0.3)\n");
  site.serve(kTokenZygote + " onrestart setprop back yes\nzygote off native\n disabled\n");
  Command running =
      site.start({"-c", "print('up', flush=True); print(input())"}, {"--zygote", "py"});
  expect_equal(running.read_line(), "up");
  std::string token = site.py("py", kPrintToken).out;
  Client client = site.connect();
  client.send(R"({"op":"restart","name":"py"})");
  site.await_property("back", "yes");
  Job waited = site.py("py", kPrintToken);
  expect_true(waited.code == 0 && waited.out != token, "the new zygote served it: " + waited.err);
  expect_equal(client.receive().text("event"), "done");

  site.ok({"stop", "py"});
  site.py("py", "pass").refused("zygote py is stopped");
  call(site, "off", {"x.so"}).refused("zygote off is stopped");
  site.ok({"start", "py"});
  site.py("py", "print(1)").prints("1\n");
  expect_equal(running.finish("survived\n").out, "survived\n");
}

Test(reload, swaps_in_new_code_and_fails_no_request) {
  BootSite site;
  site.write("model.py", "token = 'old'\n");
  site.serve(kTokenZygote + "tenant one\n jobs 1\n");
  pid_t old_zygote = site.zygote_pid("py");
  Command running =
      site.start({"-c", "print('up', flush=True); input(); " + std::string(kPrintToken)},
                 {"--zygote", "py", "--tenant", "one"});
  expect_equal(running.read_line(), "up");
  Command queued = site.start({"-c", kPrintToken}, {"--zygote", "py", "--tenant", "one"});
  wait_for([&] { return site.status().number("queued") == 1; }, "the request to queue");

  site.write("model.py", "token = 'newer'\n");
  Command reloading = site.start_brood({"reload"});
  Client client = site.connect();
  wait_for(
      [&] {
        Message outcome = client.run({"-c", kPrintToken}, R"("zygote":"py")");
        expect_equal(outcome.text("verdict") + outcome.text("message"), "ok");
        return outcome.text("stdout") == "newer\n";
      },
      "the new code");
  expect_equal(reloading.finish().code, 0);
  expect_equal(running.finish("\n").out, "old\n");
  expect_equal(queued.finish().out, "old\n");
  await_death(old_zygote);
}

Test(reload, a_broken_config_or_preload_leaves_the_old_one_running) {
  BootSite site;
  site.write("model.py", kTokenModule);
  site.serve(kTokenZygote);
  std::string token = site.py("py", kPrintToken).out;
  site.write("site.rc", kTokenZygote + " memroy 1G\n");
  site.refuses({"reload"}, "site.rc:3: unknown option 'memroy'");
  site.write("site.rc", kTokenZygote + " socket model.py stream 600\n");
  site.refuses({"reload"}, "is not a socket");
  site.write("site.rc", kTokenZygote);
  site.write("model.py", "raise ValueError('no good')\n");
  site.refuses({"reload"}, "no good");
  site.py("py", kPrintToken).prints(token);

  site.write("model.py", "print('hanging', flush=True); import time; time.sleep(600)\n");
  kill(site.daemon(), SIGHUP);
  site.await_log("hanging");
  site.write("model.py", "token = 'mended'\n");
  site.ok({"reload"});
  site.py("py", kPrintToken).prints("mended\n");
}

Test(reload, judges_peers_and_tenants_afresh) {
  BootSite site;
  site.serve("tenant a\n pids 2\n quota 8M\n");
  Words as_a = {"--tenant", "a"};
  Command running = site.start({"sh", "-c", "echo kept > /storage/f; echo up; read x"}, as_a);
  expect_equal(running.read_line(), "up");
  site.reload("tenant a\n peers nobody\n pids 20\n quota 32M\n");
  Client peer = site.connect_as(65534);
  expect_equal(peer.run({"sh", "-c", "sleep 0.1 | sleep 0.1 | sleep 0.1"}).text("verdict"), "ok");
  const char* fill =
      "head -c 16M /dev/zero > /storage/big; s=$?; rm /storage/big; cat /storage/f; exit $s";
  expect_equal(site.sh(fill, as_a).code, 1);
  expect_equal(running.finish("\n").code, 0);
  wait_for([&] { return site.sh(fill, as_a).code == 0; }, "the new quota");
  site.sh(fill, as_a).prints("kept\n");

  site.reload("tenant a\n");
  expect_contains(peer.run({"true"}).text("message"), "permission denied");
}

Test(reload, reaches_a_tenant_that_is_still_being_opened) {
  BootSite site;
  site.serve("tenant a\n");
  Fd disk = must(open_file(site.path("state/tenants/.work"), O_RDONLY));
  expect_equal(flock(disk.get(), LOCK_EX), 0);
  Client before = site.connect();
  before.send(run_request({"true"}, R"("tenant":"a")"));
  before.ask(R"({"op":"status"})");
  site.reload("tenant a\n pids 20\n");
  Client after = site.connect();
  after.send(run_request({"sleep", "300"}, R"("tenant":"a")"));
  after.ask(R"({"op":"status"})");
  disk.reset();
  expect_contains(cgroups_of(static_cast<pid_t>(after.receive().number("pid"))), "/tenant-a");
  expect_equal(before.outcome().text("verdict"), "ok");
}

Test(reload, a_quota_that_the_files_exceed_is_tried_once_and_loses_nothing) {
  BootSite site;
  site.serve();
  Words as_a = {"--tenant", "a"};
  site.sh("head -c 3M /dev/urandom >/storage/big; echo kept >/storage/f", as_a).prints("");
  site.reload("tenant a\n quota 1M\n");
  site.sh("echo ran", as_a).refused("do not fit in 1M");
  // Another try would need this lock.
  Fd disk = must(open_file(site.path("state/tenants/.work"), O_RDONLY));
  expect_equal(flock(disk.get(), LOCK_EX), 0);
  site.sh("echo ran", as_a).refused("reload with a larger quota");
  disk.reset();

  site.reload("tenant a\n quota 8M\n");
  site.sh("rm /storage/big", as_a).prints("");
  site.reload("tenant a\n quota 1M\n");
  site.sh("cat /storage/f", as_a).prints("kept\n");
}

Test(reload, touches_only_the_services_that_changed) {
  BootSite site;
  std::string kept = "on init\n class_start default\nservice same /bin/sleep 600\n";
  site.serve(kept + "service changed /bin/sleep 600\nservice gone /bin/sleep 600\n");
  pid_t same = site.await_service("same");
  pid_t changed = site.await_service("changed");
  pid_t gone = site.await_service("gone");
  site.reload("\n" + kept + "service changed /bin/sleep 601\nservice added /bin/sleep 600\n");
  site.await_service("changed", changed);
  site.await_service("added");
  await_death(gone);
  expect_equal(site.await_service("same"), same);
  site.refuses({"start", "gone"}, "there is no service");
}
