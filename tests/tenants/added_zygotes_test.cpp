// Adding, listing and removing a tenant's zygotes, and what the state folder keeps of them.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

constexpr uid_t kUsersPeer = 1;
const std::string kConfig = fmt::format("zygote py python {}\ntenant user-*\npeers 1\n", kPython);
const Words kAsUser = {"--tenant", "user-1"};

void store(const Site& site, const std::string& name, const std::string& code) {
  site.run({"sh", "-c", R"(cat >"/storage/$0")", name}, kAsUser, code).prints("");
}

Finished add(const Site& site, const Words& name_and_preloads) {
  return site.brood(Words{"add-zygote", "--parent", "py"} + kAsUser + name_and_preloads);
}

void must_add(const Site& site, const Words& name_and_preloads) {
  Finished added = add(site, name_and_preloads);
  expect_true(added.code == 0, added.err);
}

Finished zygotes(const Site& site, const Words& more = {}) {
  return site.brood(Words{"zygotes"} + kAsUser + more);
}

// Prints the `word` of the module app, which must have been preloaded.
Job word_of(const Site& site, const std::string& zygote) {
  return site.run({"-c", "import sys; print(sys.modules['app'].word)"},
                  kAsUser + Words{"--zygote", zygote});
}

}  // namespace

Test(added, the_commands_add_show_and_remove_one) {
  Site site;
  site.serve(kConfig);
  store(site, "app.py", "word = 'warm'\nprint('one\\n\\x1b[2Jtwo')");
  Finished added = add(site, {"app", "json", "/storage/app.py"});
  expect_equal(fmt::format("{} {}|{}", added.code, added.out, added.err), "0 |one\n\\x1b[2Jtwo\n");
  word_of(site, "app").prints("warm\n");
  expect_contains(site.brood({"metrics"}).out, R"(brood_jobs_total{zygote="py",verdict="ok"} 1)");

  expect_contains(zygotes(site).out, "json /storage/app.py\n");
  expect_contains(zygotes(site, {"app"}).out, "output:\none\n\\x1b[2Jtwo\n");
  Message listed(zygotes(site, {"--json"}).out);
  expect_equal(listed.text("zygotes/0/state") + listed.text("zygotes/0/added"), "readytrue");
  expect_contains(zygotes(site, {"other"}).err, "owns no zygote 'other'");

  Words removal = Words{"remove-zygote", "app"} + kAsUser;
  expect_equal(site.brood(removal).code, 0);
  expect_contains(site.brood(removal).err, "has added no zygote 'app'");
  word_of(site, "app").refused("there is no zygote 'app'");
}

Test(added, the_command_names_what_is_wrong_with_its_arguments) {
  Site site;
  site.serve(kConfig);
  expect_contains(site.brood({"add-zygote", "app"}).err, "--parent is missing");
  expect_contains(site.brood({"add-zygote", "app", "--parent", "py"}).err, "put flags before NAME");
  expect_contains(add(site, {"app", "./app.py"}).err, "is a relative path");
  Finished failed = add(site, {"app", "no_such_module"});
  expect_equal(failed.code, 125);
  expect_contains(failed.err, "no_such_module");
}

Test(added, one_outlasts_a_crash_a_new_quota_and_closing_but_not_its_tenant) {
  Site site;
  site.serve(kConfig);
  store(site, "app.py", "word = 'kept'");
  must_add(site, {"app", "/storage/app.py"});
  site.stop(SIGKILL);

  site.serve(kConfig + "quota 8M\nidle-timeout 50ms");
  word_of(site, "app").prints("kept\n");
  wait_for([&] { return site.status().size("tenants") == 0; }, "the tenant is closed");
  word_of(site, "app").prints("kept\n");

  Client service = site.connect_as(kUsersPeer);
  expect_equal(service.ask(R"({"op":"remove-tenant","tenant":"user-1"})").text("event"), "done");
  store(site, "app.py", "word = 'new'");
  word_of(site, "app").refused("there is no zygote 'app'");
}

Test(added, a_tenant_has_only_so_many_however_many_are_asked_for_at_once) {
  Site site;
  site.serve(kConfig + "max-zygotes 2\ntenant user-none\nmax-zygotes 0");
  must_add(site, {"first"});
  Client service = site.connect_as(kUsersPeer);
  for (const char* name : {"second", "third"}) {
    service.send(
        fmt::format(R"({{"op":"add-zygote","tenant":"user-1","name":"{}","parent":"py"}})", name));
  }
  std::string replies = service.receive().text();
  replies += service.receive().text();
  expect_contains(replies, R"("done")");
  expect_contains(replies, "max-zygotes");
  expect_equal(Message(zygotes(site, {"--json"}).out).size("zygotes"), 2U);
  must_add(site, {"first", "json"});
  expect_contains(site.brood({"add-zygote", "--tenant", "user-none", "--parent", "py", "a"}).err,
                  "'max-zygotes' is 0");
}

Test(added, asking_about_zygotes_makes_no_tenant_and_adding_keeps_to_the_limit) {
  Site site;
  site.serve(kConfig + "max-tenants 0");
  Client service = site.connect_as(kUsersPeer);
  Message listed = service.ask(R"({"op":"zygotes","tenant":"user-1"})");
  expect_equal(listed.text("zygotes"), "[]");
  expect_contains(
      service.ask(R"({"op":"remove-zygote","tenant":"user-1","name":"app"})").text("message"),
      "has added no zygote");
  expect_contains(service.ask(R"({"op":"add-zygote","tenant":"user-1","name":"app","parent":"py"})")
                      .text("message"),
                  "limit of 0 tenants");
  expect_contains(service.ask(R"({"op":"zygotes","tenant":"other"})").text("message"),
                  "is not among the peers");
  expect_equal(site.connect().ask(R"({"op":"tenants"})").size("tenants"), 0U);
}

Test(added, a_damaged_record_costs_only_its_zygote) {
  Site site;
  site.serve(kConfig);
  store(site, "app.py", "word = 'whole'");
  for (const char* name : {"bad", "good"}) must_add(site, {name, "/storage/app.py"});
  site.stop();
  must(replace_file(site.path("state/tenants/user-1/zygotes/bad.zygote"), "parent py\n", 0600));

  site.serve(kConfig);
  word_of(site, "bad").refused("bad.zygote is damaged");
  expect_contains(zygotes(site, {"bad"}).out, "bad.zygote is damaged");
  word_of(site, "good").prints("whole\n");
  must_add(site, {"bad", "/storage/app.py"});
  word_of(site, "bad").prints("whole\n");
}

}  // namespace brood::test
