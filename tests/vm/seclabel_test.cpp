// The option `seclabel`, on a kernel that runs AppArmor. Needs root, to load the profile.

#include "tests/support/site.h"

namespace brood::test {
namespace {

Test(seclabel, an_apparmor_profile_confines_jobs_with_and_without_an_exec) {
  Site site;
  shell("apparmor_parser --replace --skip-cache " + site.write("profile", R"(
    profile brood-test flags=(attach_disconnected) {
      file,
      unix,
      network unix,
      deny /etc/passwd r,
    })"));
  std::string plugin = site.plugin("probe", R"(
    #include <stdio.h>
    int brood_main(int argc, char** argv) { return fopen("/etc/passwd", "r") ? 0 : 7; })");
  site.serve("zygote plugins native\n preload " + plugin + "\n");

  Words label = {"--seclabel", "brood-test"};
  site.sh("cat /proc/self/attr/current; ! cat /etc/passwd", label).prints("brood-test (enforce)\n");
  site.run({"probe"}, {"--zygote", "plugins"}).ends("ok", 0);
  site.run({"probe"}, label + Words{"--zygote", "plugins"}).ends("exit", 7);
  site.run({"echo"}, {"--seclabel", "absent"}).refused("no AppArmor profile 'absent' is loaded");
}

}  // namespace
}  // namespace brood::test
