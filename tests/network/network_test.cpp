// The option `network`, between namespaces of the test's own.

#include <sys/stat.h>

#include <algorithm>

#include "base/files.h"
#include "base/text.h"
#include "tests/network/world.h"
#include "tests/support/ordinary_user.h"

namespace brood::test {
namespace {

constexpr const char* kOutboundPool = "zygote exec exec\n  network outbound\n  pool 1 1\n";

std::string proc_file(pid_t pid, const char* name) {
  return read_file(fmt::format("/proc/{}/{}", pid, name)).value_or("");
}

std::vector<pid_t> gateways_of(pid_t daemon) { return children_named(daemon, "brood-gateway"); }

// A job that waits on its stdin, with the two processes that carry its traffic.
struct Connected {
  explicit Connected(const World& world)
      : job(world.start({"sh", "-c", "echo up; read line"}, {"--network", "outbound"})) {
    expect_equal(job.read_line(), "up");
    gateway = gateways_of(world.daemon()).at(0);
    slirp = children_of(gateway).at(0);
  }

  Command job;
  pid_t gateway;
  pid_t slirp;
};

Test(network, none_reaches_nothing) {
  World world;
  world.python(World::client("print(ask(FAR), ask(HOST), ask('127.0.0.1'))"))
      .prints("none none none\n");
}

Test(network, host_shares_the_hosts_addresses_and_resolver) {
  World world;
  world.python(World::client("print(ask('127.0.0.1'), ask('far.test'))"), {"--network", "host"})
      .prints("host far\n");
}

Test(network, a_path_joins_that_namespace) {
  World world;
  world
      .python(World::client("print(ask('127.0.0.1'), ask(HOST))"),
              {"--network", world.far_namespace()})
      .prints("far host\n");
  world.run({"true"}, {"--network", "/proc/self/ns/uts"}).refused("not a network namespace");
}

Test(outbound, reaches_other_machines_by_tcp_and_udp) {
  World world;
  world.outbound("print(ask(FAR), ask(FAR, kind=UDP), ask(FAR, 50000, UDP), ask(FAR, 9))")
      .prints("far far far none\n");
}

Test(outbound, resolves_names_through_a_resolver_on_the_hosts_loopback) {
  World world;
  world.outbound("print(ask('far.test'), ask('far'))").prints("far far\n");
  world
      .python(World::client("print(ask('far.test'))"),
              {"--network", "outbound", "--env", "RES_OPTIONS=use-vc"})
      .prints("far\n");
}

Test(outbound, carries_large_transfers_whole_though_the_job_exits_at_once) {
  World world;
  world
      .outbound(
          "print(len(socket.create_connection((FAR, 7002)).makefile('rb').read()))\n"
          "socket.create_connection((FAR, 7001)).sendall(bytes(20 << 20))")
      .prints("20971520\n");
  expect_equal(world.next_upload(), "20971520");
}

Test(outbound, serves_more_sockets_in_turn_than_it_may_hold_at_once) {
  World world;
  world
      .outbound(
          "def read_to_the_end():\n"
          "    with socket.create_connection((FAR, 7000)) as link:\n"
          "        return link.makefile().read()\n"
          "print(*{read_to_the_end() for _ in range(4500)}, *{ask(FAR) for _ in range(3500)},\n"
          "      *{ask(FAR, kind=UDP) for _ in range(6000)}, ask(FAR))")
      .prints("far far far far\n");
}

Test(outbound, holds_thousands_of_connections_open) {
  World world;
  world
      .python(World::client("links = [socket.create_connection((FAR, 7000)) for _ in range(2500)]\n"
                            "print(*{link.recv(9).decode() for link in links})"),
              {"--network", "outbound", "--rlimit", "nofile 3000"})
      .prints("far\n");
}

constexpr const char* kFillEveryBuffer = R"(
link, sent = socket.create_connection((sys.argv[1], 7003)), 0
link.settimeout(0.3)
try:
    while sent < 100 << 20:
        sent += link.send(bytes(1 << 16))
except TimeoutError:
    pass
print(sent, end='')
)";

Test(outbound, delivers_what_a_job_left_for_a_slow_reader) {
  World world;
  auto upload_to = [&](const std::string& address) {
    Job job = world.run({kPython, "-c", World::client(kFillEveryBuffer), address},
                        {"--network", "outbound"});
    expect_equal(world.next_upload(), job.out);
  };
  upload_to(kFarAddress);
  world.serve();
  upload_to(fmt::format("::ffff:{}", kFarAddress));
}

Test(outbound, a_job_keeps_its_place_among_the_running_until_its_gateway_has_gone) {
  World world;
  world.serve("tenant a\njobs 1");
  Client client = world.connect();
  std::string members = R"("tenant":"a","options":{"network":"outbound"})";
  client.run({kPython, "-c", World::client("socket.create_connection((FAR, 7003)).close()")},
             members);
  client.run({"true"}, R"("tenant":"a")");
  // A process has lost its command line by the time that it closes its descriptors.
  for (pid_t gateway : gateways_of(world.daemon())) expect_equal(proc_file(gateway, "cmdline"), "");
}

constexpr const char* kTryEveryAlias = R"(
from concurrent.futures import ThreadPoolExecutor
aliases = ['127.0.0.1', '127.0.0.53', '0.0.0.0', '192.0.0.2', '192.0.0.3', '::1', '::',
           '::ffff:127.0.0.1', '::ffff:192.0.0.2', 'fd00::2']
tries = [(a, 7000, k, d, 1) for a in aliases for k in (TCP, UDP) for d in (b'', b'eth0')]
print(*set(ThreadPoolExecutor(len(tries)).map(lambda t: ask(*t), tries)), ask(FAR, device=b'eth0'))
)";

Test(outbound, keeps_the_hosts_loopback_out_of_reach_under_every_name) {
  World world;
  world.outbound(kTryEveryAlias).prints("none far\n");
}

Test(outbound, keeps_it_so_for_a_job_that_may_change_its_routes) {
  World world;
  std::string reroute =
      "set -e; ip route del unreachable 192.0.0.2; ip link set lo down;"
      "echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet; exec \"$0\" -c \"$1\"";
  world
      .run({"sh", "-c", reroute, kPython, World::client(kTryEveryAlias)},
           {"--network", "outbound", "--capabilities", "NET_ADMIN"})
      .prints("none far\n");
}

Test(outbound, has_no_route_to_link_local_addresses) {
  World world;
  Job routes = world.sh("ip route; ip -6 address show dev eth0", {"--network", "outbound"});
  expect_contains(routes.out, "unreachable 169.254.0.0/16");
  expect_true(routes.out.find("inet6") == std::string::npos, routes.out);
}

Test(outbound, keeps_jobs_from_one_another) {
  World world;
  world.serve(kOutboundPool);
  // By sending, it gets a port on the host.
  Command first = world.start({kPython, "-c", World::client(R"(
server = socket.create_server(('', 7100))
link = socket.socket(type=UDP)
link.sendto(b'?', (FAR, 7000))
print(link.recv(100).decode(), flush=True)
input()
link.sendto(b'?', (FAR, 7000))
print(link.recv(100).decode()))")});
  expect_equal(first.read_line(), "far");
  std::string port = shell("ss -Huanp | awk '/slirp4netns/ { sub(/.*:/, \"\", $4); print $4 }'");
  world
      .outbound(fmt::format("print(ask('192.0.0.100', 7100), ask(HOST, 7100), "
                            "ask(HOST, {}, UDP, patience=1))",
                            trim(port)))
      .prints("none none none\n");
  expect_equal(first.finish("\n").out, "far\n");
}

Test(outbound, keeps_them_so_when_the_host_has_no_port_left) {
  World world;
  world.serve(kOutboundPool);
  shell("echo 40000 40001 >/proc/sys/net/ipv4/ip_local_port_range");
  Command first = world.start({kPython, "-c", World::client(R"(
link = socket.socket(type=UDP)
link.sendto(b'?', (FAR, 7000))
print(link.recv(100).decode(), flush=True)
print(link.recv(100).decode()))")});
  expect_equal(first.read_line(), "far");
  // It takes the other port, and has seen its datagrams leave by the time that it is answered.
  Command second = world.start({kPython, "-c", World::client(R"(
link = socket.socket(type=UDP)
for port in 40000, 40001:
    link.sendto(b'neighbour', (HOST, port))
print(ask(FAR), flush=True))")});
  expect_equal(second.read_line(), "far");
  second.finish();
  std::string send = World::client(R"(
import time
link = socket.socket(type=UDP)
link.bind(('', 7200))
while True:
    for port in 40000, 40001:
        link.sendto(b'stranger', (HOST, port))
    time.sleep(0.05))");
  Command stranger({"nsenter", "--net=" + world.far_namespace(), kPython, "-c", send});
  expect_equal(first.read_line(), "stranger");
}

Test(outbound, is_ready_in_a_warm_spare) {
  World world;
  world.serve(kOutboundPool);
  Job job = world.python(World::client("print(ask(FAR))"));
  job.prints("far\n");
  expect_equal(job.report.text("warm"), "true");
}

Test(outbound, works_for_an_ordinary_user) {
  for (Subordinates subordinates : {Subordinates::kGranted, Subordinates::kNone}) {
    World world;
    act_as_ordinary_user(world, subordinates);
    shell("mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200");  // as udev has it
    world.outbound("print(ask('far.test'), ask('192.0.0.2'))").prints("far none\n");
  }
}

Test(outbound, runs_its_helpers_without_privilege_or_the_hosts_files) {
  World world;
  world.serve();
  Connected connected(world);
  for (pid_t pid : {connected.gateway, connected.slirp}) {
    std::string status = proc_file(pid, "status");
    expect_true(status.find("Uid:\t0\t") == std::string::npos, status);
    for (const char* line : {"CapPrm:\t0000000000000000", "CapBnd:\t0000000000000000"}) {
      expect_contains(status, line);
    }
    expect_equal(access(fmt::format("/proc/{}/root/var", pid).c_str(), F_OK), -1);
  }
  expect_contains(proc_file(connected.slirp, "status"), "Seccomp:\t2");
}

Test(outbound, helpers_are_reaped_after_their_job) {
  World world;
  world.serve();
  Connected connected(world);
  expect_equal(connected.job.finish("\n").code, 0);
  wait_for([&] { return kill(connected.gateway, 0) != 0 && kill(connected.slirp, 0) != 0; },
           "the helpers to go");
}

Test(outbound, helpers_die_with_a_killed_daemon) {
  World world;
  world.serve();
  Connected connected(world);
  world.stop(SIGKILL);
  wait_for([&] { return !is_running(connected.gateway) && !is_running(connected.slirp); },
           "the helpers to die");
  world.serve();  // which removes the cgroups that the first one left
}

Test(outbound, a_job_that_loses_its_gateway_ends_in_an_error) {
  World world;
  world.serve();
  Client client = world.connect();
  client.start({"sleep", "600"}, R"("options":{"network":"outbound"})");
  kill(children_of(gateways_of(world.daemon()).at(0)).at(0), SIGKILL);
  Message outcome = client.outcome();
  expect_equal(outcome.text("verdict"), "error");
  expect_contains(outcome.text("message"), "slirp4netns has died");
}

Test(outbound, a_missing_or_failing_slirp4netns_is_named) {
  World world;
  auto run = [&] {
    Finished done = Command({"env", "PATH=" + world.path(), built("bin/brood"), "run", "--network",
                             "outbound", "--", "echo", "ran"})
                        .finish();
    return Job{done, Message()};
  };
  run().refused("slirp4netns is not in PATH: install");
  chmod(world.write("slirp4netns", "#!/bin/sh\necho too old >&2\n").c_str(), 0755);
  run().refused("slirp4netns failed: too old");
}

}  // namespace
}  // namespace brood::test
