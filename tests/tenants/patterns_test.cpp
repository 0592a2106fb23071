// Tenants that a pattern makes on first use: who may make them, how many, and what they cost.

#include <set>

#include "base/files.h"
#include "base/text.h"
#include "shim/daemon/telemetry/metrics.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

constexpr uid_t kService = 1;
constexpr uid_t kOtherService = 2;
const std::string kUsers = "tenant user-*\npeers 1\n";

std::string as(std::string_view tenant) { return fmt::format(R"("tenant":"{}")", tenant); }
std::string as_user(int number) { return as(fmt::format("user-{}", number)); }

Message sh_as(Client& client, const std::string& tenant, const std::string& script) {
  return client.run({"sh", "-c", script}, tenant);
}

Message remove_tenant(Client& client, const std::string& tenant) {
  return client.ask(fmt::format(R"({{"op":"remove-tenant",{}}})", tenant));
}

std::string tenants_in(const Message& reply) {
  Words names;
  for (size_t i = 0; i < reply.size("tenants"); ++i) {
    names.push_back(reply.text(fmt::format("tenants/{}/name", i)));
  }
  return join(names, " ");
}

void serve_with_descriptors(Site& site, int most, const std::string& config) {
  site.start_brood_by({"/usr/bin/prlimit", fmt::format("--nofile={}", most), built("bin/brood")});
  site.serve(config);
}

void reload_with(const Site& site, const std::string& config) {
  site.write("site.rc", config);
  Finished reloaded = site.brood({"reload"});
  expect_true(reloaded.code == 0, reloaded.err);
}

size_t mounted_volumes(const Site& site) {
  std::string mounts = must(read_file(fmt::format("/proc/{}/mountinfo", site.daemon())));
  return std::ranges::count_if(split(mounts, '\n'), [&](std::string_view line) {
    return line.find(site.path()) != line.npos && line.find("/quota-") != line.npos;
  });
}

// The folder, in the pids hierarchy, of the daemon's cgroup: two above that of a tenant's job.
std::string daemons_cgroup(const Site& site, const std::string& tenant) {
  std::string all = site.cgroups_of_a_job({"--tenant", tenant});
  size_t v1 = all.find(":pids:");
  size_t start = all.find('/', v1 == all.npos ? all.find("0::") : v1);
  return (v1 == all.npos ? "/sys/fs/cgroup" : "/sys/fs/cgroup/pids") +
         all.substr(start, all.find("/tenant-", start) - start);
}

size_t tenant_cgroups_in(const std::string& folder) {
  return std::ranges::count_if(must(list_directory(AT_FDCWD, folder)),
                               [](const std::string& name) { return name.starts_with("tenant-"); });
}

}  // namespace

Test(patterns, each_name_is_a_tenant_with_its_own_uid_files_and_ceilings) {
  Site site;
  site.serve(kUsers + "pids 4\nquota 4M");
  Client service = site.connect_as(kService);
  std::string first = sh_as(service, as_user(1), "echo >/storage/f; id -u").text("stdout");
  std::string second = sh_as(service, as_user(2), "ls /storage; id -u").text("stdout");
  expect_true(to_number<uid_t>(trim(second)).has_value() && first != second, first + second);
  expect_contains(sh_as(service, as_user(1), "head -c 6M /dev/zero >/storage/f").text("stderr"),
                  "No space left");
  expect_contains(service.run({"true"}, as_user(1) + R"(,"options":{"pids":5})").text("message"),
                  "the ceiling is 4");

  // One tenant at its ceiling leaves the next all of its own.
  Command full = site.start({"sh", "-c", "sleep 300 & sleep 300 & sleep 300 & echo up; wait"},
                            {"--tenant", "user-1"});
  full.read_line();
  expect_contains(service.run({"true"}, as_user(1)).text("message"), "all of the 4 tasks");
  expect_equal(service.run({"whoami"}, as_user(2)).text("stdout"), "user-2\n");
}

Test(patterns, a_peer_gains_nothing_over_what_another_section_names) {
  Site site;
  site.serve(kUsers + "tenant user-root\ntenant user-vip-*\npeers 2");
  Client service = site.connect_as(kService);
  Client other = site.connect_as(kOtherService);
  site.run({"true"}, {"--tenant", "user-root"}).prints("");
  expect_equal(service.run({"true"}, as_user(1)).text("verdict"), "ok");
  std::string job = other.start({"sleep", "300"}, as("user-vip-1")).text("id");

  for (const char* name : {"user-root", "user-vip-1", "user-vip-2", "user", "other"}) {
    expect_contains(service.run({"true"}, as(name)).text("message"), "is not among the peers");
    expect_contains(remove_tenant(service, as(name)).text("message"), "only the operator");
  }
  expect_contains(service.run({"true"}).text("message"), "name one");
  expect_contains(service.ask(fmt::format(R"({{"op":"kill","id":"{}"}})", job)).text("message"),
                  "there is no job");
  expect_equal(tenants_in(service.ask(R"({"op":"status"})")), "user-1");
  expect_equal(tenants_in(service.ask(R"({"op":"tenants"})")), "user-1");
  expect_equal(tenants_in(site.connect().ask(R"({"op":"tenants"})")),
               "user-1 user-root user-vip-1");
}

Test(patterns, a_peer_makes_only_so_many_tenants_even_across_a_crash) {
  Site site;
  std::string config = kUsers + "max-tenants 2\ntenant user-root\ntenant user-vip-*\n";
  site.serve(config);
  for (const char* name : {"user-root", "user-vip-1", "other"}) {
    site.run({"true"}, {"--tenant", name}).prints("");
  }
  {
    Client service = site.connect_as(kService);
    for (int i = 1; i <= 8; ++i) service.send(run_request({"true"}, as_user(i)));
    int made = 0;
    for (int i = 1; i <= 8; ++i) made += service.outcome().text("verdict") == "ok" ? 1 : 0;
    expect_equal(made, 2);
  }
  expect_true(site.brood({"metrics"}).out.find("user-8") == std::string::npos, "it has no series");
  site.stop(SIGKILL);

  site.serve(config);
  Client service = site.connect_as(kService);
  expect_contains(service.run({"true"}, as_user(3)).text("message"),
                  "'user-*' has its limit of 2 tenants");
  expect_equal(service.run({"true"}, as_user(1)).text("verdict"), "ok");
  expect_equal(remove_tenant(service, as_user(1)).text("event"), "done");
  expect_equal(service.run({"true"}, as_user(3)).text("verdict"), "ok");
  site.run({"true"}, {"--tenant", "user-4"}).prints("");
  expect_equal(service.run({"true"}, as_user(4)).text("verdict"), "ok");
}

Test(patterns, a_reload_changes_peers_ceilings_and_quotas) {
  Site site;
  site.serve(kUsers + "quota 4M");
  Client service = site.connect_as(kService);
  std::string fill = "head -c 6M /dev/zero >/storage/f";
  for (int i : {1, 2}) expect_equal(sh_as(service, as_user(i), fill).text("verdict"), "exit");
  reload_with(site, kUsers + "quota 16M\nmemory 32M\ntenant user-2\n");
  expect_equal(sh_as(service, as_user(1), fill).text("verdict"), "ok");
  expect_equal(service.run({kPython, "-c", "b'x' * (64 << 20)"}, as_user(1)).text("verdict"),
               "memory");
  expect_contains(service.run({"true"}, as_user(2)).text("message"), "is not among the peers");
}

Test(patterns, their_section_is_checked_like_any_other) {
  Site site;
  expect_contains(site.serve_fails("tenant user-*\nseccomp /no/such.json"), "tenant user-*");
  Finished checked = site.brood({"check", site.write("a.rc", "tenant user-*\nbind /no/such:/x")});
  expect_true(checked.code != 0, checked.out);
  expect_contains(checked.err, "tenant user-*");
}

Test(patterns, together_their_tenants_get_half_of_the_daemon_and_a_bounded_queue) {
  Site site;
  serve_with_descriptors(site, 512, kUsers + "queue 128\ntenant b\npeers 2");  // for 32 jobs
  std::vector<Client> clients;
  int sent = 0;
  for (int connection = 0; connection < 13; ++connection) {
    Client& client = clients.emplace_back(site.connect_as(kService));
    for (int i = 0; i < 80; ++i) client.send(run_request({"sleep", "300"}, as_user(sent++ % 20)));
  }
  wait_for([&] { return site.status().number("queued") == 1024; }, "the queue is full");
  expect_equal(site.status().number("running"), 16);
  expect_contains(site.connect_as(kService).run({"true"}, as_user(99)).text("message"),
                  "busy: tenant user-* has 16 jobs running and 1024 waiting");
  expect_equal(site.connect_as(kOtherService).run({"whoami"}).text("stdout"), "b\n");

  clients.clear();
  wait_for([&] { return site.status().number("running") + site.status().number("queued") == 0; },
           "all have gone");
  expect_equal(site.connect_as(kService).run({"true"}, as_user(99)).text("verdict"), "ok");
}

// Left open, these would need several times the descriptors that the daemon has.
Test(closing, many_tenants_fit_in_few_descriptors) {
  Site site;
  serve_with_descriptors(site, 512, kUsers + "pids 16\ntenant named\npids 16");
  std::string cgroup = daemons_cgroup(site, "named");
  Client service = site.connect_as(kService);
  constexpr int kAtOnce = 20;
  std::set<std::string> uids;
  for (int first = 0; first < 120; first += kAtOnce) {
    for (int i = first; i < first + kAtOnce; ++i) {
      service.send(run_request({"sh", "-c", "echo >/storage/f; exec id -u"},
                               as_user(i) + R"(,"capture":true)"));
    }
    for (int i = 0; i < kAtOnce; ++i) {
      Message job = service.outcome();
      expect_true(job.text("verdict") == "ok", job.text());
      uids.insert(job.text("stdout"));
    }
  }
  expect_equal(uids.size(), 120U);
  wait_for([&] { return tenant_cgroups_in(cgroup) == 1; }, "one idle tenant is left");
  Message again = sh_as(service, as_user(0), "test -f /storage/f && id -u");
  expect_true(uids.contains(again.text("stdout")), again.text());
}

Test(closing, an_idle_tenant_gives_up_its_mount_cgroup_and_spare_and_a_busy_one_does_not) {
  Site site;
  site.serve(kUsers + "idle-timeout 20ms\npids 3\nquota 4M");
  std::string cgroup = daemons_cgroup(site, "user-1");
  Command busy =
      site.start({"sh", "-c", "sleep 300 & sleep 300 & echo up; read x; echo >/storage/f"},
                 {"--tenant", "user-2"});
  busy.read_line();
  Client service = site.connect_as(kService);
  for (int round = 1; round <= 3; ++round) {
    // So many in a row that a spare is reserved, with the tenant's volume mounted in it.
    for (int i = 0; i < 6; ++i) sh_as(service, as_user(1), "echo >>/storage/f");
    wait_for([&] { return mounted_volumes(site) == 1 && tenant_cgroups_in(cgroup) == 1; },
             "user-1 is closed");
    expect_equal(tenants_in(site.status()), "user-2");
    expect_equal(sh_as(service, as_user(1), "exec wc -l </storage/f").text("stdout"),
                 fmt::format("{}\n", 6 * round));
  }
  expect_contains(service.run({"true"}, as_user(2)).text("message"), "all of the 3 tasks");
  expect_equal(busy.finish("\n").code, 0);
  wait_for([&] { return mounted_volumes(site) == 0 && tenant_cgroups_in(cgroup) == 0; },
           "both are closed");
  wait_for([&] { return shell("losetup -a").find(site.path()) == std::string::npos; },
           "their loop devices are free");

  reload_with(site, kUsers + "quota 16M");
  expect_equal(sh_as(service, as_user(1), "head -c 6M /dev/zero >/storage/g; wc -l </storage/f")
                   .text("stdout"),
               "18\n");
}

Test(closing, the_series_of_a_patterns_tenant_ends_some_time_after_its_last_job) {
  using Series = telemetry::Record::Series;
  telemetry::Metrics metrics;
  auto count = [&](int minute, const char* tenant, Series series) {
    metrics.count({.time = std::chrono::system_clock::time_point(std::chrono::minutes(minute)),
                   .tenant = tenant,
                   .series = series});
  };
  count(0, "named", Series::kLasting);
  count(0, "user-1", Series::kPassing);
  count(0, "user-2", Series::kPassing);
  count(14, "user-2", Series::kPassing);
  expect_contains(metrics.text({}), R"(brood_tenant_jobs_total{tenant="user-1"} 1)");
  count(16, "user-2", Series::kPassing);
  std::string text = metrics.text({});
  expect_true(text.find("user-1") == text.npos, text);
  expect_contains(text, R"(brood_tenant_jobs_total{tenant="user-2"} 3)");
  expect_contains(text, R"(brood_tenant_jobs_total{tenant="named"} 1)");
}

}  // namespace brood::test
