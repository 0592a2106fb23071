// Each example, by the commands in its README, against an installed copy of Brood.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

std::string block_of(const std::string& readme, const std::string& language) {
  std::string fence = "```" + language + "\n";
  size_t begin = readme.find(fence);
  expect_true(begin != std::string::npos, "the README has a block of " + language);
  begin += fence.size();
  return readme.substr(begin, readme.find("```", begin) - begin);
}

// Runs the `sh` block, and expects the lines of the `text` block.
void follow_readme(const Site& site, const std::string& example) {
  std::string source = BROOD_SOURCE_DIR;
  std::string readme = must(read_file(source + "/examples/" + example + "/README.md"));
  shell(fmt::format("cmake --install '{}' --prefix '{}'; mkdir '{}'", built(""), site.path("usr"),
                    site.path(example)));
  shell(fmt::format("tar -C '{}/examples/{}' --exclude build -c . | tar -C '{}' -x", source,
                    example, site.path(example)));
  std::string script =
      fmt::format(R"sh(exec 2>&1; trap 'kill $(jobs -p) 2>/dev/null || :; wait' EXIT
                       cd '{0}/{1}'; PATH='{0}/usr/bin':$PATH
                       {2})sh",
                  site.path(), example, block_of(readme, "sh"));
  Finished run = Command({"timeout", "110", "bash", "-ec", script},
                         {"PYTHONPATH=" + source + "/shim/client/python",
                          "PYTHONDONTWRITEBYTECODE=1", "CMAKE_GENERATOR=Ninja"})
                     .finish();
  std::string log = read_file(site.path(example + "/build/daemon.log")).value_or("");
  expect_true(run.code == 0, "the commands succeeded: " + run.out + log);
  expect_contains(run.out, block_of(readme, "text"));
}

}  // namespace

Test(examples, the_plugin_host_survives_bad_constructors_a_crash_a_hang_and_a_forbidden_call) {
  Site site;
  follow_readme(site, "plugin-host");
  using namespace std::string_literals;
  expect_equal(must(read_file(site.path("plugin-host/build/out.pgm"))),
               "P5\n4 1\n255\n\xff\xaa\x55\0"s);
  // Loaded without Brood, the same constructor does get the file.
  expect_contains(shell(fmt::format("LD_PRELOAD='{}' /usr/bin/true 2>&1",
                                    site.path("plugin-host/build/plugins/snoop.so"))),
                  "the host's secret is swordfish");
}

Test(examples, the_judge_gives_each_submission_its_verdict_and_keeps_no_program) {
  Site site;
  follow_readme(site, "judge");
  expect_equal(shell("find " + site.path("judge/build/state") + " -path '*/files/*'"), "");
}

Test(examples, the_worker_serves_a_report_from_an_image_after_two_bad_requests) {
  Site site;
  follow_readme(site, "worker");
}

}  // namespace brood::test
