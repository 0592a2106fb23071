// After a few requests in a row from one tenant, the next spare mounts its storage ahead of time.
// That must be seen in nothing but speed.

#include "base/files.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

const std::string kOfA = R"("tenant":"a")";

// The parked spares that have a's file in their /storage.
std::vector<pid_t> reserved_spares(const Site& site, const std::string& zygote = "exec") {
  std::vector<pid_t> spares = children_of(static_cast<pid_t>(site.zygote_figure(zygote, "pid")));
  std::erase_if(spares, [](pid_t pid) {
    return access(fmt::format("/proc/{}/root/storage/secret", pid).c_str(), F_OK) != 0;
  });
  return spares;
}

void wait_for_spares(const Site& site, const std::string& zygote = "exec") {
  wait_for([&] { return site.zygote_figure(zygote, "spares") >= 2; }, "a full pool");
}

pid_t form_habit(const Site& site, const std::string& zygote = "exec") {
  Client client = site.connect();
  for (int i = 0; i < 3; ++i) {
    wait_for_spares(site, zygote);
    Message reply = client.run({"sh", "-c", "echo mine >/storage/secret"},
                               fmt::format(R"({},"zygote":"{}")", kOfA, zygote));
    expect_equal(reply.text("verdict"), "ok");
  }
  wait_for([&] { return reserved_spares(site, zygote).size() == 1; }, "a reserved spare");
  wait_for_spares(site, zygote);
  return reserved_spares(site, zygote).at(0);
}

void wait_for_end(pid_t spare) {
  wait_for([spare] { return !is_running(spare); }, "the reserved spare's end");
}

}  // namespace

Test(reserved_spare, it_serves_its_tenant_with_all_that_another_would_give) {
  Site site;
  site.serve("tenant a\nscratch 3M");
  Client client = site.connect();
  Words look = {"sh", "-c",
                "id; cat /etc/passwd /etc/group; ls /proc/self/fd; df /tmp; "
                "cut -d' ' -f4-6 /proc/self/mountinfo | sed 's/job-[0-9]*//' | sort; "
                "grep -E '^(Cap|Sec|NoNew)' /proc/self/status"};
  std::string usual = client.run(look, kOfA).text("stdout");
  expect_contains(usual, "3072");

  pid_t spare = form_habit(site);
  expect_equal(client.start(look, kOfA + R"(,"capture":true)").number("pid"), spare);
  expect_equal(client.outcome().text("stdout"), usual);
}

Test(reserved_spare, it_never_serves_a_request_that_differs) {
  Site site;
  site.serve();
  const std::tuple<const char*, const char*, const char*> others[] = {
      {R"("tenant":"b")", "ls /storage; whoami", "b\n"},
      {R"("tag":"no tenant")", "ls /storage; whoami", "job\n"},
      {R"("tenant":"a","options":{"storage":"none"})", "ls /storage; whoami", "a\n"},
      {R"("tenant":"a","options":{"storage":"read"})", "rm /storage/secret || ls /storage",
       "secret\n"},
      {R"("tenant":"a","options":{"scratch":"1M"})", "head -c 2M /dev/zero >/tmp/f || echo full",
       "full\n"},
      {R"("tenant":"a","options":{"user":"daemon"})", "whoami", "daemon\n"},
  };
  Client client = site.connect();
  for (auto [members, script, output] : others) {
    pid_t spare = form_habit(site);
    Message started =
        client.start({"sh", "-c", script}, members + std::string(R"(,"capture":true)"));
    expect_true(started.number("pid") != spare, members);
    Message reply = client.outcome();
    expect_equal(reply.text("stdout"), output);
    expect_equal(reply.text("warm"), "true");
    wait_for_end(spare);
  }
}

Test(reserved_spare, a_pool_of_one_stays_open_to_all) {
  Site site;
  site.serve("zygote exec exec\npool 1 1");
  Client client = site.connect();
  for (const char* tenant : {"a", "a", "a", "a", "b"}) {
    wait_for([&] { return site.zygote_figure("exec", "spares") == 1; }, "a spare");
    // Long enough for the next spare to park before the job ends.
    Message reply = client.run({"sleep", "0.2"}, fmt::format(R"("tenant":"{}")", tenant));
    expect_equal(reply.text("warm"), "true");
  }
}

// With the builders stopped, nothing replaces the spare that the tenant takes.
Test(reserved_spare, the_last_parked_spare_stays_open_to_all) {
  Site site;
  site.serve("zygote exec exec\npool 2 2");
  form_habit(site);
  Client client = site.connect();
  std::vector<pid_t> builders = children_named(site.daemon(), "brood-builder");
  expect_true(!builders.empty(), "the builders are found");
  for (pid_t builder : builders) kill(builder, SIGSTOP);
  client.run({"true"}, kOfA);
  expect_equal(client.run({"true"}, R"("tenant":"b")").text("warm"), "true");
  for (pid_t builder : builders) kill(builder, SIGCONT);
}

Test(reserved_spare, each_zygote_keeps_its_own) {
  Site site;
  site.serve("zygote other exec");
  pid_t first = form_habit(site);
  form_habit(site, "other");
  expect_equal(site.connect().start({"true"}, kOfA).number("pid"), first);
}

Test(reserved_spare, it_goes_with_its_tenant) {
  for (const char* config : {"", "tenant a\nquota 8M"}) {
    Site site;
    site.serve(config);
    pid_t spare = form_habit(site);
    Finished removed = site.brood({"remove-tenant", "a"});
    expect_equal(removed.err, "");
    wait_for_end(spare);
    site.sh("ls /storage; touch /storage/new", {"--tenant", "a"}).prints("");
    wait_for_spares(site);
  }
}

Test(reserved_spare, it_does_not_keep_a_reload_from_taking_effect) {
  Site site;
  site.serve("tenant a\nquota 8M");
  auto reload = [&site](const std::string& config) {
    pid_t spare = form_habit(site);
    site.write("site.rc", config);
    expect_equal(site.brood({"reload"}).code, 0);
    return spare;
  };
  pid_t spare = reload("tenant a\nquota 32M");
  site.sh("head -c 12M /dev/zero >/storage/f && cat /storage/secret", {"--tenant", "a"})
      .prints("mine\n");
  wait_for_end(spare);

  spare = reload("tenant a\nquota 32M\nstorage read");
  site.sh("rm /storage/secret || cat /storage/secret", {"--tenant", "a"}).prints("mine\n");
  wait_for_end(spare);
}

Test(reserved_spare, one_that_dies_is_replaced) {
  Site site;
  site.serve();
  kill(form_habit(site), SIGKILL);
  wait_for([&] { return reserved_spares(site).empty(); }, "its end");
  site.sh("cat /storage/secret", {"--tenant", "a"}).prints("mine\n");
  wait_for_spares(site);
}

}  // namespace brood::test
