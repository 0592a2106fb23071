// `make bench`: Brood against a bare spawn and its peers, side by side in one run, with every
// protection on. docs/performance.md has the method.
// usage: bench [PART...]     The chart goes to bench.svg in the build tree.

#include <algorithm>
#include <cstdio>
#include <sstream>
#include <thread>

#include "base/files.h"
#include "base/paths.h"
#include "tests/bench/child_zygote_memory.h"
#include "tests/bench/measure.h"
#include "tests/bench/oci_bundle.h"
#include "tests/bench/owned.h"

namespace brood::bench {
namespace {

using namespace test;

constexpr std::string_view kOciChild = "--time-oci-runtimes";
const Words kTrue = {"/usr/bin/true"};
const std::string kPandas =
    "import numpy, pandas; assert pandas.Series(numpy.arange(10)).sum() == 45";
// A spare rehearses calls much like those above. It has never made these.
const std::string kGroupBy =
    "import pandas; frame = pandas.DataFrame({'k': [1, 2, 1], 'v': [1, 2, 3]}); "
    "assert frame.groupby('k').v.sum()[1] == 4";
const std::string kPythonZygote =
    fmt::format("zygote py python {}\npreload numpy pandas\n", kPython);

std::string plugin_job(const std::string& tenant = "a") {
  return run_request({"libnothing.so"}, fmt::format(R"("zygote":"plug","tenant":"{}")", tenant));
}

std::string exec_job() { return run_request(kTrue, R"("tenant":"a")"); }

void serve_plugin(Site& site, const std::string& more_config = "") {
  site.plugin("libnothing.so", "int brood_main(int argc, char** argv) { return 0; }");
  site.serve("zygote plug native\npreload ./libnothing.so\n" + more_config);
}

void latency(Scorecard& card) {
  Site site;
  serve_plugin(site);
  std::vector<Work> works = {spawning(kTrue), requesting(site, {plugin_job()}),
                             requesting(site, {exec_job()})};
  Words names = {"bare spawn of `true`", "plugin job", "`exec` job of `true`"};
  std::vector<Times> paced = time_in_turn(works, 1000, 5);
  print_times(names, paced, "paced, 5 ms apart");
  std::vector<Times> idle = time_in_turn(works, 50, 100);
  print_times(names, idle, "after 100 ms idle");

  // Apart, so that the measures with targets meet nothing but each other.
  std::vector<Times> bounds =
      time_in_turn({spawning(kTrue), requesting_floor({}), requesting_floor(kTrue),
                    requesting(site, {plugin_job("a"), plugin_job("b")})},
                   300, 5);
  print_times({"bare spawn of `true`", "parked fork with no sandbox", "the same, executing `true`",
               "plugin job, tenants in turn"},
              bounds, "for comparison, paced");

  Words run = Words{built("bin/brood"), "run", "--"} + kTrue;
  std::vector<Times> commands =
      time_in_turn({spawning(bubblewrap(kTrue)), spawning(run, {"BROOD_SOCKET=" + site.socket()}),
                    spawning(run)},
                   100, 5);
  print_times({"bubblewrap", "`brood run`", "`brood run` without a daemon"}, commands,
              "command, paced");

  card.at_most("plugin job / bare spawn", paced[1].p50 / paced[0].p50, 0.6);
  card.at_most("the same after 100 ms idle", idle[1].p50 / idle[0].p50, 1.0);
  card.at_most("`exec` job / bare spawn", paced[2].p50 / paced[0].p50, 1.4);
  card.note("plugin job, tenants in turn / bare spawn", bounds[3].p50 / bounds[0].p50);
  card.note("parked fork with no sandbox / bare spawn", bounds[1].p50 / bounds[0].p50);
  card.note("the same, executing `true` / bare spawn", bounds[2].p50 / bounds[0].p50);
  card.at_most("plugin job, p99 / p50", paced[1].p99 / paced[1].p50, 3);
  card.at_most("`exec` job, p99 / p50", paced[2].p99 / paced[2].p50, 3);
  card.at_most("`brood run` / bubblewrap", commands[1].p50 / commands[0].p50, 0.7);
}

void pandas(Scorecard& card) {
  Site site;
  site.serve(kPythonZygote);
  std::vector<Work> works;
  for (const std::string& code : {kPandas, kGroupBy}) {
    works.push_back(spawning(bubblewrap({kPython, "-c", code})));
    works.push_back(requesting(site, {run_request({"-c", code}, R"("zygote":"py","tenant":"a")")}));
  }
  std::vector<Times> times = time_in_turn(works, 15, 20);
  print_times(
      {"sum, under bubblewrap", "sum, warm", "group-by, under bubblewrap", "group-by, warm"}, times,
      "numpy and pandas");
  card.at_least("pandas sum, under bubblewrap / warm", times[0].p50 / times[1].p50, 70);
  card.note("pandas group-by, under bubblewrap / warm", times[2].p50 / times[3].p50);
}

// Runs in a copy of this program for which its own cgroups are the root, as the runtimes expect.
void time_oci_runtimes() {
  TempDir bundle;
  must(write_oci_bundle(bundle.path()));
  std::vector<Work> works;
  for (const std::string& runtime :
       Words{built("bin/brood-oci"), "/usr/bin/crun", "/usr/sbin/runc"}) {
    works.push_back(spawning({runtime, "--root", bundle.path(name_of(runtime)), "run", "--bundle",
                              bundle.path(), "bench"}));
  }
  for (const Times& times : time_in_turn(works, 60, 5)) printf("%f %f\n", times.p50, times.p99);
}

void oci(Scorecard& card) {
  std::istringstream lines(shell(fmt::format("'{}/tests/oci/in-own-cgroups' '{}' {}",
                                             BROOD_SOURCE_DIR, built("tests/bench"), kOciChild)));
  std::vector<Times> times(3);
  for (Times& runtime : times) lines >> runtime.p50 >> runtime.p99;
  print_times({"`brood-oci`", "crun", "runc"}, times, "`run` of one bundle");
  card.at_most("`brood-oci run` / crun", times[0].p50 / times[1].p50, 0.7);
}

void sustained(Scorecard& card) {
  Site site;
  serve_plugin(site);
  double peer = rate_of([] { return spawning(bubblewrap(kTrue)); }, 4, 700);
  double exec = rate_of([&] { return requesting(site, {exec_job()}); }, 4, 1500);
  double plugin = rate_of([&] { return requesting(site, {plugin_job()}); }, 4, 1500);
  printf("Jobs a second from 4 clients: bubblewrap %.0f, `exec` %.0f, plugin %.0f.\n\n", peer, exec,
         plugin);
  card.at_least("`exec` jobs a second / bubblewrap", exec / peer, 1.5);
  card.at_least("plugin jobs a second / bubblewrap", plugin / peer, 2.2);
}

// The plugin job against a bare spawn beside it, which cancels drift between two stages.
double relative_cost(const Site& site, const Words& requests) {
  Work jobs = requesting(site, requests);
  for (size_t i = 0; i < requests.size(); ++i) jobs();  // each tenant's first job makes its storage
  std::vector<Times> times = time_in_turn({spawning(kTrue), jobs}, 300, 5);
  return times[1].p50 / times[0].p50;
}

Words jobs_of_tenants(const std::string& prefix, int count) {
  Words requests;
  for (int i = 0; i < count; ++i) requests.push_back(plugin_job(prefix + std::to_string(i)));
  return requests;
}

void scale(Scorecard& card) {
  Site site;
  serve_plugin(site);
  double few_tenants = relative_cost(site, jobs_of_tenants("t", 100));
  double many_tenants = relative_cost(site, jobs_of_tenants("t", 1000));
  card.at_most("cost of a job, 1,000 tenants / 100", many_tenants / few_tenants, 1.2);

  Client holder = site.connect();
  for (int i = 0; i < 100; ++i) holder.start({"sleep", "600"});
  double few_jobs = relative_cost(site, {plugin_job()});
  for (int i = 100; i < 1000; ++i) holder.start({"sleep", "600"});
  card.at_most("cost of a job, 1,000 live jobs / 100",
               relative_cost(site, {plugin_job()}) / few_jobs, 1.2);
}

void tenants(Scorecard& card) {
  Site site;
  std::string config = "tenant loud\npeers 1\njobs 4\n";
  for (int i = 0; i < 20; ++i) config += fmt::format("tenant c{}\nmemory 1G\npids 100\n", i);
  serve_plugin(site, config);
  card.note("plugin job of 20 tenants with ceilings / bare spawn",
            relative_cost(site, jobs_of_tenants("c", 20)));

  Work quiet = requesting(site, {plugin_job("quiet")});
  std::vector<Times> times = time_in_turn({quiet}, 300, 5);
  Client stalled = site.connect_as(1);
  stalled.send_bytes(R"({"op":"run",)");
  Client deaf = site.connect_as(1);
  deaf.send(run_request({"sh", "-c", "yes | head -c 8M"}, R"("capture":true)"));
  std::jthread flood([client = site.connect_as(1)](const std::stop_token& stop) mutable {
    for (int i = 0; i < 100; ++i) client.send(plugin_job("loud"));
    while (!stop.stop_requested()) client.ask(plugin_job("loud"));
  });
  times.push_back(time_in_turn({quiet}, 300, 5)[0]);
  print_times({"alone", "beside one that floods, stalls and does not read"}, times,
              "a quiet tenant's plugin job");
  card.note("quiet tenant's job, beside a flood / alone", times[1].p50 / times[0].p50);
}

// Everything that the daemon has started, and the daemon itself.
double pss_of_100_jobs(const std::string& config, const Words& argv, const std::string& members) {
  Site site;
  site.serve(config);
  Client client = site.connect();
  Pipe ready = must(make_pipe());
  int fds[] = {STDIN_FILENO, ready.write.get(), STDERR_FILENO};
  for (int i = 0; i < 100; ++i) {
    client.send(
        run_request(
            argv + Words{"-c", kPandas + "; import time; print(flush=True); time.sleep(600)"},
            members),
        fds);
    expect_equal(client.receive().text("event"), "started");
    char newline = 0;
    expect_equal(read(ready.read.get(), &newline, 1), 1);
  }
  std::vector<pid_t> pids = descendants_of(site.daemon());
  pids.push_back(site.daemon());
  return pss_of(pids);
}

void memory(Scorecard& card) {
  double warm = pss_of_100_jobs(kPythonZygote, {}, R"("zygote":"py")");
  double cold = pss_of_100_jobs("", {kPython}, "");
  printf("PSS with 100 live pandas jobs: warm %.0f MiB, cold %.0f MiB.\n\n", warm / (1 << 20),
         cold / (1 << 20));
  card.at_most("memory of 100 pandas jobs, warm / cold", warm / cold, 1.0 / 6);
  ChildZygoteMemory pair = measure_child_zygote_memory();
  card.note("memory of a zygote and its child / two apart",
            pair.parent_and_child / pair.independent);
}

constexpr std::pair<std::string_view, void (*)(Scorecard&)> kParts[] = {
    {"latency", latency}, {"pandas", pandas}, {"oci", oci},     {"sustained", sustained},
    {"tenants", tenants}, {"memory", memory}, {"owned", owned}, {"scale", scale},
};

void run_parts(const Words& wanted) {
  if (!wanted.empty() && wanted[0] == kOciChild) return time_oci_runtimes();
  Scorecard card;
  for (auto [name, part] : kParts) {
    if (!wanted.empty() && std::ranges::find(wanted, name) == wanted.end()) continue;
    part(card);
    fflush(stdout);
    sleep(1);  // the kernel frees namespaces in the background
  }
  fputs(card.table().c_str(), stdout);
  must(replace_file(built("bench.svg"), card.chart(), 0644));
}

}  // namespace
}  // namespace brood::bench

int main(int argc, char** argv) {
  try {
    brood::bench::run_parts({argv + 1, argv + argc});
    return 0;
  } catch (const std::exception& error) {
    fprintf(stderr, "bench: %s\n", error.what());
    return 1;
  }
}
