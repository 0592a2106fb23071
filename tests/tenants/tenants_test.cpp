// Many tenants on one daemon: who may act as whom, and what one can do to another.

#include <netinet/in.h>
#include <sys/socket.h>

#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

constexpr uid_t kAlice = 1;
constexpr uid_t kBob = 2;
const std::string kTwoTenants = "tenant b\npeers 2\ntenant a\npeers 1\n";  // more lines go to a
const Words kAsA = {"--tenant", "a"};

std::string tagged(int tag, const Words& argv) {
  return run_request(argv, fmt::format(R"("tag":{})", tag));
}

void expect_served(const Site& site) {
  Client bob = site.connect_as(kBob);
  for (int i = 0; i < 3; ++i) expect_equal(bob.run({"whoami"}).text("stdout"), "b\n");
}

}  // namespace

Test(peers, a_peer_runs_as_its_own_tenant_and_may_only_narrow) {
  Site site;
  site.serve(kTwoTenants + "memory 128M\ntimeout 1h\nstorage read");
  Client alice = site.connect_as(kAlice);
  expect_equal(
      alice.run({"sh", "-c", "whoami; ! touch /storage/f"}, R"("options":{"memory":"64M"})")
          .text("stdout"),
      "a\n");
  const std::pair<const char*, const char*> refused[] = {
      {R"("tenant":"b")", "uid 1 is not among the peers of 'b'"},
      {R"("tenant":"new")", "uid 1 is not among the peers of 'new'"},
      {R"("options":{"memory":"1G"})", "memory: '1G' is refused: the ceiling is 128M"},
      {R"("options":{"timeout":"2h"})", "the ceiling is 1h"},
      {R"("options":{"storage":"write"})", "the ceiling is read"},
      {R"("options":{"bind":["/etc:/mnt"]})", "bind"},
      {R"("learn":true)", "only the operator"},
  };
  for (auto [members, cause] : refused)
    expect_contains(alice.run({"true"}, members).text("message"), cause);
  expect_contains(site.connect_as(3).receive().text("message"), "permission denied");
}

Test(peers, a_peer_neither_sees_nor_touches_another_tenant) {
  Site site;
  site.serve(kTwoTenants);
  Client alice = site.connect_as(kAlice);
  Client bob = site.connect_as(kBob);
  std::string kill =
      fmt::format(R"({{"op":"kill","id":"{}"}})", alice.start({"sleep", "300"}).text("id"));
  expect_equal(bob.ask(R"({"op":"ps"})").size("jobs"), 0U);
  expect_equal(bob.ask(R"({"op":"status"})").size("tenants"), 1U);
  expect_contains(bob.ask(kill).text("message"), "there is no job");
  expect_contains(bob.ask(R"({"op":"tenants"})").text("message"), "only the operator");
  expect_contains(bob.ask(R"({"op":"remove-tenant","tenant":"b"})").text("message"),
                  "only the operator");
  expect_equal(site.connect_as(kAlice).ask(kill).text("event"), "done");
}

Test(ceilings, memory_bounds_all_jobs_together_and_only_the_victim_is_told_so) {
  Site site;
  site.serve("tenant a\nmemory 150M");
  Command small = site.start({"sh", "-c", "echo up; cat"}, kAsA);
  small.read_line();
  Command big = site.start(
      {kPython, "-uc", "import sys; kept = b'x' * (100 << 20); print('up'); sys.stdin.read()"},
      kAsA);
  big.read_line();
  site.python("b'x' * (100 << 20)", {"--tenant", "b"}).ends("ok", 0);
  // The kernel picks the largest process, which is the first.
  Job second = site.python("b'x' * (70 << 20)", kAsA);
  Finished first = big.finish();
  expect_equal(first.code, 137);
  expect_contains(first.err, "memory");
  expect_true(second.code == 0 || second.report.text("verdict") == "memory", second.report.text());
  expect_equal(small.finish().code, 0);
}

Test(ceilings, tasks_are_bounded_over_all_jobs_together) {
  Site site;
  site.serve("tenant a\npids 6");
  std::string forks = R"(
import os, sys, time
made = 0
try:
    while made < 3:
        os.fork() or time.sleep(300)
        made += 1
except BlockingIOError:
    pass
print(made, flush=True)
sys.stdin.read())";
  Command first = site.start({kPython, "-c", forks}, kAsA);
  expect_equal(first.read_line(), "3");
  Command second = site.start({kPython, "-c", forks}, kAsA);
  expect_equal(second.read_line(), "1");
  site.run({"true"}, kAsA).refused("busy");
}

// A loaded machine can only lower the share.
Test(ceilings, cpu_is_shared_by_all_jobs_together) {
  Site site;
  site.serve("tenant a\ncpus 0.1");
  Client client = site.connect();
  std::string spin = run_request({"sh", "-c", "while :; do :; done"},
                                 R"("tenant":"a","options":{"timeout":"2s"})");
  for (int i = 0; i < 4; ++i) client.send(spin);
  int64_t cpu = 0;
  int64_t span = 0;
  for (int i = 0; i < 4; ++i) {
    Message reply = client.outcome();
    cpu += reply.number("cpu_us");
    span = std::max(span, reply.number("queued_us") + reply.number("wall_us"));
  }
  expect_true(cpu * 4 < span, fmt::format("{} us of CPU in {} us", cpu, span));
}

Test(queue, jobs_wait_in_order_up_to_a_bound_and_then_are_busy) {
  Site site;
  site.serve(kTwoTenants + "jobs 1\nqueue 3");
  Client alice = site.connect_as(kAlice);
  alice.start({"sleep", "300"}, R"("tag":0)");
  for (int tag = 1; tag <= 4; ++tag) alice.send(tagged(tag, {"true"}));
  Message refused = alice.receive();
  expect_equal(refused.text("tag") + refused.text("busy"), "4true");
  expect_contains(refused.text("message"), "busy: tenant a has 1 jobs running and 3 waiting");
  expect_served(site);

  expect_equal(alice.ask(R"({"op":"kill","tag":2})").text("event"), "done");
  expect_equal(alice.receive().text("verdict"), "cancelled");
  alice.ask(R"({"op":"kill","tag":0})");
  Message first = alice.outcome();
  Message second = alice.outcome();
  expect_equal(first.text("tag") + second.text("tag") + alice.outcome().text("tag"), "013");
  expect_true(second.number("queued_us") > second.number("wall_us") / 100, "its wait is reported");
}

Test(queue, a_flood_does_not_put_another_tenant_at_the_back) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  std::string batch;
  for (int i = 0; i < 150; ++i) batch += run_request({"true"}, R"("tenant":"loud")") + "\n";
  client.run({"true"}, R"("tenant":"quiet")");
  client.send(batch + run_request({"true"}, R"("tenant":"quiet","tag":"quiet")"));
  int before = 0;
  while (client.outcome().text("tag") != "quiet") ++before;
  expect_true(before < 120, fmt::format("it came after {} of 150", before));
}

Test(queue, a_backlog_leaves_a_spare_parked_for_another_tenant) {
  Site site;
  site.serve("zygote exec exec\npool 1 1");
  Client quiet = site.connect();
  quiet.run({"true"}, R"("tenant":"quiet")");
  Client loud = site.connect();
  for (int i = 0; i < 300; ++i) loud.send(run_request({"true"}, R"("tenant":"loud")"));
  for (int i = 0; i < 20; ++i) loud.outcome();
  expect_equal(quiet.run({"true"}, R"("tenant":"quiet")").text("warm"), "true");
}

Test(neighbours, a_peer_that_stalls_floods_or_never_reads_holds_up_nobody) {
  Site site;
  site.serve(kTwoTenants + "jobs 2");
  Client stalled = site.connect_as(kAlice);
  stalled.send_bytes(R"({"op":"run","argv":[")");
  Client deaf = site.connect_as(kAlice);
  for (int i = 0; i < 6; ++i)
    deaf.send(run_request({"sh", "-c", "yes | head -c 3M"}, R"("capture":true)"));
  Client loud = site.connect_as(kAlice);
  std::string garbage(1 << 16, '\n');
  for (size_t i = 0; i < garbage.size(); i += 2) garbage[i] = '{';
  for (int i = 0; i < 200; ++i) send(loud.fd(), garbage.data(), garbage.size(), MSG_DONTWAIT);
  expect_served(site);
  // Output that is not read keeps its job's place, so the daemon holds a bounded amount of it.
  expect_equal(site.status().number("tenants/0/queued"), 4);
  for (int i = 0; i < 6; ++i) expect_equal(deaf.outcome().text("stdout").size(), 3U << 20);
}

// A connection over loopback that is full, and whose close waits for an hour.
Fd lingering_socket(int listener) {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  Fd full(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  expect_true(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
                  getsockname(listener, generic, &size) == 0 &&
                  connect(full.get(), generic, size) == 0,
              "it is connected");
  std::string filling(1 << 20, 'x');
  while (send(full.get(), filling.data(), filling.size(), MSG_DONTWAIT) > 0) {
  }
  linger hour{.l_onoff = 1, .l_linger = 3600};
  expect_equal(setsockopt(full.get(), SOL_SOCKET, SO_LINGER, &hour, sizeof hour), 0);
  return full;
}

Test(neighbours, a_stranger_cannot_stall_the_daemon_with_a_socket_that_lingers) {
  Site site;
  site.serve(kTwoTenants);
  Fd listener(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  kill(site.daemon(), SIGSTOP);  // so that it is left with the last copy
  Client stranger = site.connect_as(4321);
  int fds[] = {lingering_socket(listener.get()).release()};
  stranger.send(R"({"op":"status"})", fds);
  close(fds[0]);
  kill(site.daemon(), SIGCONT);
  expect_contains(stranger.receive().text("message"), "permission denied");
  expect_served(site);
}

Test(neighbours, connections_are_limited_for_each_peer) {
  Site site;
  site.serve(kTwoTenants);
  std::vector<Client> held;
  Message reply;
  while (held.size() < 300 && !reply.has("message")) {
    Client& client = held.emplace_back(site.connect_as(kAlice));
    send(client.fd(), "{\"op\":\"ps\"}\n", 12, MSG_NOSIGNAL);
    reply = client.receive();
  }
  expect_contains(reply.text("message"),
                  fmt::format("uid 1 has its limit of {} connections", held.size() - 1));
  expect_served(site);
}

Test(storage, a_quota_stops_one_tenant_and_can_be_raised_without_loss) {
  Site site;
  site.serve("tenant a\nquota 8M 100");
  site.sh("echo kept >/storage/kept", kAsA).prints("");
  std::string fill = "head -c 12M /dev/zero >/storage/f";
  expect_contains(site.sh(fill, kAsA).err, "No space left");
  site.sh(fill, {"--tenant", "b"}).prints("");
  expect_contains(site.sh("cd /storage; rm f; touch $(seq 200)", kAsA).err, "No space left");
  site.stop(SIGKILL);

  site.serve("tenant a\nquota 32M");
  site.sh(fill + " && cat /storage/kept", kAsA).prints("kept\n");
  Message listed(site.brood({"tenants", "--json"}).out);
  expect_equal(listed.number("tenants/0/quota_bytes"), 32 << 20);
  expect_equal(listed.number("tenants/0/used_bytes") >> 20, 12);
  expect_equal(listed.number("tenants/1/used_bytes") >> 20, 12);
  expect_contains(site.brood({"tenants"}).out, "32M");
}

Test(storage, a_uid_is_kept_across_restarts_and_retired_with_its_tenant) {
  Site site;
  site.serve();
  std::string uid = site.sh("id -u | tee /storage/f; ln -s / /storage/link", kAsA).out;
  expect_true(site.run({"id", "-u"}, {"--tenant", "b"}).out != uid, "b has another");
  site.stop(SIGKILL);
  site.serve();
  site.run({"id", "-u"}, kAsA).prints(uid);
  {
    Command running = site.start({"sh", "-c", "echo up; cat"}, kAsA);
    running.read_line();
    expect_contains(site.brood({"remove-tenant", "a"}).err, "still has jobs");
    running.finish();
  }
  expect_equal(site.brood({"remove-tenant", "a"}).code, 0);
  expect_true(site.brood({"remove-tenant", "a"}).code != 0, "it is gone");
  Job again = site.sh("ls /storage; id -u", kAsA);
  expect_true(again.out != uid && to_number<uid_t>(trim(again.out)).has_value(), again.out);
}

}  // namespace brood::test
