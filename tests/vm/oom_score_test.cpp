// Lowering an OOM score takes CAP_SYS_RESOURCE, which root lacks on some hosts.

#include "tests/support/site.h"

namespace brood::test {
namespace {

Test(oom_score, a_job_does_not_inherit_the_daemons_immunity) {
  Site site;
  site.start_brood_by({"/usr/bin/choom", "-n", "-1000", "--", built("bin/brood")});
  site.serve();
  site.sh("cat /proc/self/oom_score_adj; ! echo -1 >/proc/self/oom_score_adj").prints("0\n");
  site.sh("head -c 64M /dev/zero >/tmp/f", {"--memory", "8M"}).ends("memory", 137);
}

}  // namespace
}  // namespace brood::test
