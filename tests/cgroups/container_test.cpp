// What a container's settings become for cgroup v2 and for systemd.
#include <cmath>

#include "cgroups/unit_properties.h"
#include "tests/support/expect.h"

using namespace brood::test;
using namespace brood::cgroups;

Test(container, shares_become_the_weights_of_runc_and_crun) {
  expect_equal(shares_to_weight(2), 1);
  expect_equal(shares_to_weight(1024), 100);
  expect_equal(shares_to_weight(262144), 10000);
  expect_equal(shares_to_weight(INT64_MAX), 10000);
  for (int64_t shares = 3; shares < 262144; ++shares) {
    double bits = std::log2(shares);
    double weight = std::ceil(std::pow(10, (bits * bits + 125 * bits) / 612 - 7.0 / 34));
    if (shares_to_weight(shares) != static_cast<int64_t>(weight)) expect_equal(shares, 0);
  }
}

Test(container, a_property_has_the_type_that_its_text_says) {
  using Texts = std::vector<std::string>;
  const std::tuple<const char*, const char*, systemd::Property> cases[] = {
      {"A", " true", {"A", true}},
      {"A", "-5", {"A", int32_t{-5}}},
      {"A", "@u 5", {"A", uint32_t{5}}},
      {"AUSec", "uint64 123", {"AUSec", uint64_t{123}}},
      {"StopSec", "uint32 2", {"StopUSec", uint64_t{2'000'000}}},
      {"StopSec", "0.25", {"StopUSec", uint64_t{250'000}}},
      {"A", R"('it\'s')", {"A", std::string("it's")}},
      {"A", R"(['a,b', "c"])", {"A", Texts{"a,b", "c"}}},
      {"A", "@as []", {"A", Texts{}}},
  };
  for (const auto& [name, text, wanted] : cases) {
    expect_true(must(parse_property(name, text)) == wanted, text);
  }
  for (const char* text : {"", "word", "'open", "'a' b", "['a' 'b']", "[5]", "uint32 -1", "1.5"}) {
    expect_true(!parse_property("A", text), text);
  }
  expect_true(!parse_property("A=b", "5") && !parse_property("StopSec", "-1"), "is refused");
}
