// The daemon against a zygote that lies. impostor/main.cpp has the tricks.

#include <algorithm>

#include "tests/owned/owned_site.h"

namespace brood::test {
namespace {

class ImpostorSite : public OwnedSite {
 public:
  explicit ImpostorSite(const std::string& trick, const std::string& more = "") {
    serve(fmt::format("zygote app program {} {}\nowner a\n{}", built("tests/owned-impostor"), trick,
                      more));
  }
};

Test(impostor, its_spare_is_given_nothing_with_privilege_and_is_judged_from_outside) {
  ImpostorSite site("none");
  site.run({"0"}, kApp).prints("0 gifts\n");
  site.run({"3"}, kApp).ends("exit", 3);
  site.run({"hog"}, kApp + Words{"--memory", "50M"}).ends("memory", 137);
  site.run({"sleep"}, kApp + Words{"--timeout", "200ms"}).ends("timeout", 124);
}

Test(impostor, a_spare_that_is_not_confined_gets_no_request) {
  const std::pair<const char*, const char*> tricks[] = {
      {"keeps-capabilities", "it has kept a capability"},
      {"stays-in-its-network", "it is not in the net namespace"},
      {"stays-in-its-root", "it is not in the mnt namespace"},
      {"starts-a-thread", "it has started a thread"},
      {"keeps-the-wait-status", "its parent is not Brood's keeper"},
      {"names-the-zygote", "it is not in the pid namespace"},
      {"names-the-keeper", "it has an id that is not its owner's"},
      {"sends-a-pipe-as-listener", "a descriptor that is not a filter's"},
      {"says-it-is-cold", "out of turn"},
  };
  for (auto [trick, cause] : tricks) {
    ImpostorSite site(trick);
    site.run({"0"}, kApp).refused(cause);
    site.expect_others_served();
  }
}

// With a request waiting, its second answer might come late enough to be the right one.
Test(impostor, a_spare_that_answers_twice_is_thrown_away) {
  ImpostorSite site("answers-twice");
  wait_for([&] { return site.log().find("out of turn") != std::string::npos; }, "the refusal");
  site.expect_others_served();
}

Test(impostor, a_zygote_that_misspeaks_is_ended) {
  const std::pair<const char*, const char*> tricks[] = {
      {"reports-an-exit", "it spoke as a trusted zygote"},
      {"shares-the-hosts-etc", "it named files of the host's"},
      {"sends-noise", "a malformed message"},
      {"sends-a-megabyte", "a long message"},
      {"sends-a-pipe-as-message", "a long message"},
      {"chatters", "it said too much"},
      {"names-the-keeper-as-successor", "its successor: it has an id that is not its owner's"},
  };
  for (auto [trick, cause] : tricks) {
    ImpostorSite site(trick);
    site.run({"0"}, kApp).refused(cause);
    site.expect_others_served();
  }
}

Test(impostor, a_request_does_not_wait_for_ever) {
  ImpostorSite idle("never-forks", "preload-timeout 1s\n");
  idle.run({"0"}, kApp).refused("within 1s");
  ImpostorSite deaf("takes-no-request");
  Job job = deaf.run({"0"}, kApp + Words{"--timeout", "100ms"});
  expect_true(job.code == 125 || job.code == 124, job.err);
}

Test(impostor, a_process_that_it_leaves_in_a_sandbox_does_not_hold_the_verdict_back) {
  ImpostorSite site("leaves-a-child");
  site.run({"4"}, kApp).ends("exit", 4);
  wait_for([&] { return site.about("state") == "failed"; }, "the daemon to lose patience");
  expect_contains(site.about("failure"), "kept a job's sandbox from ending");
  expect_equal(site.stop(), 0);
}

Test(impostor, spares_that_keep_leaving_are_replaced_ever_more_slowly) {
  ImpostorSite site("leaves-once-parked");
  auto losses = [&] { return std::ranges::count(site.log(), '\n'); };
  wait_for([&] { return losses() > 16; }, "the first losses");
  // With no pause, there would never be a moment without a sandbox.
  wait_for([&] { return children_named(site.daemon(), "brood-keeper").size() == 3; }, "a pause");
  expect_true(losses() < 24, site.log());
}

Test(impostor, a_descriptor_whose_close_waits_does_not_hold_the_daemon_up) {
  for (const char* trick : {"sends-a-lingering-socket", "sends-a-locked-pipe"}) {
    ImpostorSite site(trick);
    std::string files = site.path("state/tenants/a/plain/files");
    auto await = [&](const std::string& name) {
      wait_for([&] { return access((files + name).c_str(), F_OK) == 0; }, name);
    };
    await("/set");
    {
      // While the daemon stands still, the message becomes the descriptor's last holder.
      kill(site.daemon(), SIGSTOP);
      std::shared_ptr<void> resume(nullptr, [&](void*) { kill(site.daemon(), SIGCONT); });
      must(open_file(files + "/go", O_WRONLY | O_CREAT, 0644));
      await("/sent");
    }
    site.run({"0"}, kApp).refused("a malformed message");
  }
}

Test(impostor, a_zygote_that_locks_its_output_does_not_hold_the_daemon_up) {
  ImpostorSite site("locks-its-output");
  site.run({"0"}, kApp).prints("0 gifts\n");
  expect_contains(site.about("output"), "xxx");
}

}  // namespace
}  // namespace brood::test
