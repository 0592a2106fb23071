// The life of zygotes that a service adds for its customers.

#include "tests/owned/owned_site.h"

namespace brood::test {
namespace {

constexpr uid_t kService = 1;

class ServiceSite : public OwnedSite {
 public:
  explicit ServiceSite(const std::string& more = "") { start_with(more); }

  void start_with(const std::string& more) { serve(kParent + "tenant user-*\npeers 1\n" + more); }

  Message ask(const std::string& tenant, const std::string& members) const {
    return connect_as(kService).ask(fmt::format(R"({{"tenant":"{}",{}}})", tenant, members));
  }

  Message add(const std::string& tenant, const std::string& code,
              const std::string& name = "app") const {
    Words store = {"sh", "-c", "printf %s \"$0\" >/storage/app.py", code};
    expect_equal(connect_as(kService).run(store, "\"tenant\":" + quoted(tenant)).text("verdict"),
                 "ok");
    return ask(tenant, fmt::format(R"("op":"add-zygote","name":"{}","parent":"py",)"
                                   R"("preload":["/storage/app.py"])",
                                   name));
  }

  // What the preload called `word`, or else why the job did not run.
  std::string word_of(const std::string& tenant) const {
    Message reply = connect_as(kService).run({"-c", "import app; print(end=app.word)"},
                                             R"("zygote":"app","tenant":)" + quoted(tenant));
    return reply.text("stdout") + reply.text("stderr") + reply.text("message");
  }
};

Test(added, each_tenant_has_its_own_names_and_they_last_through_a_crash) {
  ServiceSite site;
  for (std::string tenant : {"user-1", "user-2"}) {
    Message added = site.add(tenant, fmt::format("word = '{}'; print('loaded')", tenant));
    expect_equal(added.text("event") + added.text("output"), "doneloaded\n");
  }
  expect_contains(site.word_of("user-3"), "there is no zygote 'app'");
  for (int signal : {SIGTERM, SIGKILL}) {
    site.stop(signal);
    site.start_with("");
    for (const char* tenant : {"user-1", "user-2"}) expect_equal(site.word_of(tenant), tenant);
  }
}

Test(added, adding_again_replaces_it_only_if_the_new_one_loads) {
  ServiceSite site;
  site.add("user-1", "word = 'first'");
  Client holder = site.connect_as(kService);
  std::string running =
      holder.start({"-c", "import time; time.sleep(300)"}, R"("zygote":"app","tenant":"user-1")")
          .text("id");
  expect_contains(site.add("user-1", "raise KeyError('broken')").text("message"), "broken");
  expect_equal(site.word_of("user-1"), "first");
  pid_t first = site.zygote("user-1/app");
  site.add("user-1", "word = 'second'");
  expect_equal(site.word_of("user-1"), "second");
  wait_for([&] { return !is_running(first); }, "the first zygote to end");
  expect_equal(site.connect().ask(R"({"op":"ps"})").text("jobs/0/id"), running);
}

Test(added, a_removed_one_is_gone_for_good_and_so_is_a_removed_tenants) {
  ServiceSite site;
  for (const char* tenant : {"user-1", "user-2"}) site.add(tenant, "word = 'here'");
  std::vector<pid_t> zygotes = {site.zygote("user-1/app"), site.zygote("user-2/app")};
  const char* remove = R"("op":"remove-zygote","name":"app")";
  expect_equal(site.ask("user-1", remove).text("event"), "done");
  expect_equal(site.ask("user-1", remove).text("event"), "error");
  expect_equal(site.brood({"remove-tenant", "user-2"}).code, 0);
  for (pid_t pid : zygotes) wait_for([&] { return !is_running(pid); }, "the zygote to end");
  site.stop();
  site.start_with("");
  for (const char* tenant : {"user-1", "user-2"})
    expect_contains(site.word_of(tenant), "no zygote");
}

Test(added, no_two_preloads_draw_the_same_numbers_from_their_parents_generators) {
  ServiceSite site;
  site.write("site.rc", kParent + "preload numpy\ntenant user-*\npeers 1\n");
  expect_equal(site.brood({"reload"}).code, 0);
  for (std::string draw : {"import random; word = str(random.random())",
                           "import numpy; word = str(numpy.random.random())"}) {
    for (const char* tenant : {"user-1", "user-2"}) site.add(tenant, draw);
    expect_true(site.word_of("user-1") != site.word_of("user-2"), draw);
  }
}

Test(added, one_that_cannot_make_a_spare_does_not_replace_one_that_can) {
  ServiceSite site;
  site.add("user-1", "word = 'first'");
  Message reply = site.add("user-1", R"py(
import os
hook = lambda: os._exit(1)
exec("import os; os.register_at_fork(after_in_child=hook)", dict(__name__="random", hook=hook))
)py");
  expect_contains(reply.text("message"), "the spare died");
  expect_equal(site.word_of("user-1"), "first");
}

Test(added, a_kill_does_not_overtake_a_job_whose_tenant_is_still_closed) {
  ServiceSite site;
  site.add("user-1", "");
  site.stop();
  site.start_with("");
  Client client = site.connect_as(kService);
  client.send_bytes(run_request({"-c", "import time; time.sleep(300)"},
                                R"("tag":1,"zygote":"app","tenant":"user-1")") +
                    "\n" + R"({"op":"kill","tag":1})" + "\n");
  expect_equal(client.outcome().text("event"), "done");
  expect_equal(client.outcome().text("verdict"), "cancelled");
}

Test(added, a_preload_path_is_never_the_hosts) {
  ServiceSite site;
  std::string secret = site.write("secret.py", "print('of the host')");
  Message reply = site.ask("user-1", R"("op":"add-zygote","name":"app","parent":"py","preload":)" +
                                         json_array({secret}));
  expect_contains(reply.text("message"), "no such file");
}

Test(added, an_idle_one_stops_and_starts_again_on_demand) {
  ServiceSite site("idle-timeout 300ms\n");
  site.add("user-1", "import os; word = os.urandom(8).hex()");
  site.await_state("lazy", "user-1");
  expect_equal(site.word_of("user-1").size(), 16U);
  expect_true(site.about("output", "user-1").empty(), "it started without a complaint");
}

Test(added, the_least_recently_used_make_room_when_descriptors_run_short) {
  ServiceSite site;
  site.stop();
  site.start_brood_by({"/usr/bin/prlimit", "--nofile=400", built("bin/brood")});
  site.start_with("");
  for (int i = 0; i < 30; ++i) {
    expect_equal(site.add(fmt::format("user-{}", i), fmt::format("word = '{}'", i)).text("event"),
                 "done");
  }
  expect_equal(site.about("state", "user-0"), "lazy");
  for (int i = 0; i < 30; ++i)
    expect_equal(site.word_of(fmt::format("user-{}", i)), std::to_string(i));
}

Test(added, it_follows_a_reload_and_a_restart_of_its_parent) {
  ServiceSite site;
  site.add("user-1", "import sys; word = str('decimal' in sys.modules)");
  expect_equal(site.word_of("user-1"), "False");
  site.write("site.rc", kParent + "preload decimal\ntenant user-*\npeers 1\n");
  expect_equal(site.brood({"reload"}).code, 0);
  expect_equal(site.word_of("user-1"), "True");
  pid_t before = site.zygote("user-1/app");
  expect_equal(site.brood({"restart", "py"}).code, 0);
  wait_for([&] { return !is_running(before); }, "it to end with its parent");
  expect_equal(site.word_of("user-1"), "True");

  site.write("site.rc", "tenant user-*\npeers 1\n");
  expect_equal(site.brood({"reload"}).code, 0);
  expect_contains(site.word_of("user-1"), "parent: there is no zygote 'py'");
}

Test(added, a_peer_is_held_to_its_limits_and_its_parents) {
  ServiceSite site(
      fmt::format("max-zygotes 2\npreload-timeout 2s\nzygotes exec py\n"
                  "zygote private python {}\n",
                  kPython));
  for (const char* name : {"one", "two", "two"}) {
    expect_equal(site.add("user-1", "", name).text("event"), "done");
  }
  expect_contains(site.add("user-1", "", "three").text("message"), "'max-zygotes'");
  expect_contains(site.add("user-2", "", "py").text("message"), "choose another name");
  expect_contains(site.add("user-2", "import time; time.sleep(300)").text("message"),
                  "'preload-timeout'");
  const std::pair<const char*, const char*> parents[] = {
      {"private", "this tenant may use exec, py"}, {"exec", "no memory"}, {"none", "no zygote"}};
  for (auto [parent, cause] : parents) {
    std::string members = fmt::format(R"("op":"add-zygote","name":"x","parent":"{}")", parent);
    expect_contains(site.ask("user-2", members).text("message"), cause);
  }
  expect_contains(
      site.ask("other", R"("op":"add-zygote","name":"x","parent":"py")").text("message"),
      "not among the peers");
}

Test(added, a_client_that_leaves_takes_its_addition_along) {
  ServiceSite site;
  site.add("user-1", "import time; time.sleep(0)", "first");
  site.sh("echo 'open(\"/storage/began\", \"w\"); import time; time.sleep(300)' >/storage/app.py",
          {"--tenant", "user-1"});
  {
    Client client = site.connect_as(kService);
    client.send(
        R"({"op":"add-zygote","tenant":"user-1","name":"app","parent":"py","preload":["/storage/app.py"]})");
    std::string began = site.path("state/tenants/user-1/plain/files/began");
    wait_for([&] { return access(began.c_str(), F_OK) == 0; }, "the preload");
    expect_contains(site.brood({"remove-tenant", "user-1"}).err, "still adding");
  }
  wait_for([&] { return site.brood({"remove-tenant", "user-1"}).code == 0; }, "it to be dropped");
}

}  // namespace
}  // namespace brood::test
