#include "policy/authorize.h"

#include <algorithm>
#include <random>

#include "base/text.h"
#include "policy/options.h"
#include "tests/support/expect.h"

namespace brood::test {
namespace {

const Peer kOperator{.is_operator = true};
const Peer kStranger{.uid = 1000};

// From "memory 1G; pids 8".
Description describe(std::string_view settings) {
  Description description;
  for (std::string_view setting : split(settings, ';')) {
    setting = trim(setting);
    if (setting.empty()) continue;
    size_t gap = setting.find(' ');
    must(
        set_option(description, *find_option(setting.substr(0, gap)), setting.substr(gap + 1), ""));
  }
  return description;
}

Result<Description> ask(const Peer& peer, std::string_view zygote, std::string_view tenant,
                        std::string_view request) {
  TenantConfig tenant_config{.options = describe(tenant)};
  return authorize(peer, {.name = "z", .options = describe(zygote)}, &tenant_config,
                   describe(request));
}

// Values of each option, from the narrowest to the widest.
const std::vector<std::pair<std::string, std::vector<std::string>>> kLadders = {
    {"memory", {"8M", "512M", "4G"}},
    {"scratch", {"1M", "256M", "1G"}},
    {"output", {"0", "1K", "1G"}},
    {"pids", {"1", "256", "1000"}},
    {"cpus", {"0.1", "1", "8"}},
    {"cpuset", {"1", "0-1", "0-3"}},
    {"timeout", {"1ms", "1s", "1h"}},
    {"cpu-time", {"1ms", "1s", "1h"}},
    {"storage", {"none", "read", "write"}},
    {"network", {"none", "outbound", "host"}},
    {"seccomp", {"strict", "compute", "default", "debug"}},
    {"priority", {"19", "0", "-20"}},
    {"ioprio", {"idle 0", "be 4", "rt 0"}},
    {"oom_score_adjust", {"1000", "0", "-1000"}},
    {"rlimit", {"core 0 0", "core 0 4096", "core 0 8192"}},
};

}  // namespace

Test(authorize, a_refusal_names_the_option_and_the_ceiling) {
  expect_error(ask(kStranger, "", "memory 128M", "memory 1G"),
               "memory: '1G' is refused: the ceiling is 128M");
  expect_error(ask(kStranger, "", "", "network host"),
               "network: 'host' is refused: the ceiling is none");
  expect_error(ask(kStranger, "", "", "seccomp debug"), "the ceiling is default");
  expect_error(ask(kStranger, "", "", "seccomp /p.json"), "the ceiling is default");
  expect_error(ask(kStranger, "", "", "network /proc/1/ns/net"), "the ceiling is none");
}

Test(authorize, what_reaches_the_host_is_the_operators_alone) {
  for (std::string request : {"bind /etc:/mnt", "rootfs /", "user root", "group root",
                              "writepid /etc/passwd", "seclabel unconfined"}) {
    expect_error(ask(kStranger, "", "", request), "only the operator may set it");
    must(ask(kOperator, "", "", request));
  }
}

Test(authorize, not_even_the_operator_can_ask_for_capabilities) {
  expect_error(ask(kOperator, "", "", "capabilities SYS_ADMIN"), "no request may ask");
  expect_equal(to_string(*must(ask(kStranger, "capabilities CHOWN", "", "")).capabilities),
               "cap_chown");
}

Test(authorize, a_peer_acts_only_as_its_own_tenants) {
  Config config = must(parse_config("tenant a\npeers 7 8\ntenant b\npeers 8", "f.rc", "/"));
  TenantName b = must(TenantName::parse("b"));
  expect_equal(must(choose_tenant(identify_peer(config, 7, 0), std::nullopt))->str(), "a");
  expect_error(choose_tenant(identify_peer(config, 7, 0), b),
               "uid 7 is not among the peers of 'b'");
  expect_error(choose_tenant(identify_peer(config, 8, 0), std::nullopt), "name one");
  expect_true(!identify_peer(config, 9, 0).may_connect(), "a stranger may not connect");
}

Test(authorize, a_tenant_can_be_held_to_some_zygotes) {
  TenantConfig tenant{.zygotes = {"py"}};
  expect_error(authorize(kStranger, {.name = "exec"}, &tenant, {}), "this tenant may use py");
  must(authorize(kStranger, {.name = "py"}, &tenant, {}));
}

Test(authorize, limits_of_which_neither_is_the_narrower_both_hold) {
  expect_equal(to_string(*must(ask(kStranger, "cpuset 0-1", "cpuset 1-3", "")).cpuset), "1");
  expect_error(ask(kStranger, "cpuset 0-1", "cpuset 1-3", "cpuset 2"), "the ceiling is 1");
  const std::pair<const char*, const char*> at_odds[] = {
      {"cpuset 0", "cpuset 1"},
      {"seccomp /tight.json", "seccomp default"},
      {"seccomp strict", "seccomp /open.json"},
      {"seccomp /one.json", "seccomp /other.json"},
      {"network /run/netns/a", "network host"},
      {"network outbound", "network /run/netns/a"},
  };
  for (auto [zygote, tenant] : at_odds) {
    expect_error(ask(kStranger, zygote, tenant, ""), "is not within zygote z's");
    expect_error(ask(kStranger, zygote, tenant, tenant), "is not within zygote z's");
    expect_error(ask(kOperator, zygote, tenant, ""), "is not within zygote z's");
    must(ask(kOperator, zygote, tenant, tenant));
    must(ask(kStranger, "", tenant, ""));
  }
  must(ask(kStranger, "network /run/netns/a", "network host", "network none"));
  expect_equal(*must(ask(kStranger, "user daemon", "user bin", "")).user, "bin");
}

// The oracle is each value's place on its ladder, which the code under test knows nothing of.
Test(authorize, no_request_ever_widens_what_its_tenant_and_zygote_allow) {
  std::mt19937 random(20240607);
  int granted = 0;
  for (int round = 0; round < 3000; ++round) {
    std::string sources[3];  // zygote, tenant, request
    std::vector<size_t> ceilings;
    bool widens = false;
    for (const auto& [name, ladder] : kLadders) {
      size_t ceiling = SIZE_MAX;
      for (int source = 0; source < 3; ++source) {
        if (random() % (source == 2 ? 8 : 2) != 0) continue;
        size_t rung = random() % ladder.size();
        sources[source] += fmt::format("{} {};", name, ladder[rung]);
        if (source < 2) ceiling = std::min(ceiling, rung);
        if (source == 2) widens = widens || rung > ceiling;
      }
      ceilings.push_back(ceiling);
    }
    Result<Description> job = ask(kStranger, sources[0], sources[1], sources[2]);
    expect_true(!(widens && job), "refused: " + join(sources, " / "));
    if (!job) continue;
    ++granted;
    for (size_t i = 0; i < kLadders.size(); ++i) {
      const auto& [name, ladder] = kLadders[i];
      std::vector<std::string> values = find_option(name)->show(*job);
      if (ceilings[i] == SIZE_MAX) continue;
      size_t rung = std::ranges::find(ladder, values.back()) - ladder.begin();
      expect_true(rung <= ceilings[i], name + " is within " + join(sources, " / "));
    }
  }
  expect_true(granted > 500, "many requests were granted");
}

}  // namespace brood::test
