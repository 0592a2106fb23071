// Real Slurm and containerd. The scenarios are the scripts beside this file.

#include "tests/support/site.h"

namespace brood::test {
namespace {

const std::string kHere = BROOD_SOURCE_DIR "/tests/cluster/";

Finished isolated(const Words& command) {
  if (geteuid() != 0) cr_skip_test("a cluster needs root");
  Finished run =
      Command(Words{kHere + "../oci/in-own-cgroups", kHere + "isolated", built("")} + command)
          .finish();
  expect_true(run.code == 0, run.out + run.err);
  return run;
}

}  // namespace

Test(cluster, slurm_runs_warm_jobs_on_two_nodes_and_loses_one) {
  expect_contains(isolated({kHere + "slurm", "jobs"}).out, "a_node_comes_back");
}

Test(cluster, slurm_runs_and_cancels_containers) {
  expect_contains(isolated({kHere + "slurm", "containers"}).out, "scancel_ends_a_container");
}

Test(cluster, containerd_runs_a_pod_through_its_cri_service) {
  expect_contains(isolated({kPython, "-B", kHere + "cri.py"}).err, "Ran 1 test");
}

}  // namespace brood::test
