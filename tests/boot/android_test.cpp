// Android's request format, and its arrangement as examples/android has it.

#include <arpa/inet.h>

#include "base/sockets.h"
#include "tests/boot/boot_site.h"

using namespace brood;
using namespace brood::test;

namespace {

std::string request(const Words& words, const std::string& end = "\n") {
  return std::to_string(words.size()) + end + join(words, end) + end;
}

std::string take(const Client& client, size_t count) {
  std::string bytes(count, '\0');
  expect_equal(recv(client.fd(), bytes.data(), count, MSG_WAITALL), static_cast<ssize_t>(count));
  return bytes;
}

int32_t take_number(const Client& client) {
  uint32_t number = 0;
  take(client, sizeof number).copy(reinterpret_cast<char*>(&number), sizeof number);
  return static_cast<int32_t>(ntohl(number));
}

pid_t take_pid(const Client& client, bool wrapped = false) {
  pid_t pid = take_number(client);
  expect_equal(take(client, 1)[0] != 0, wrapped);
  return pid;
}

std::string query(const Client& client, const std::string& word) {
  client.send_bytes(request({word}));
  return take(client, take_number(client));
}

int32_t preload(const Client& client) {
  client.send_bytes(request({"--preload-default"}));
  return take_number(client);
}

// What the job printed, or "refused".
std::string launch(const Client& client, const Words& words, bool wrapped = false) {
  Pipe pipe = must(make_pipe());
  Fd null = must(open_file("/dev/null", O_RDONLY));
  client.send_bytes(request(words), std::vector{null.get(), pipe.write.get()});
  pipe.write.reset();
  return take_pid(client, wrapped) == -1 ? "refused" : must(read_all(pipe.read.get()));
}

Client connect_to(const Site& site, const char* name) {
  return Client(must(connect_unix(site.path(name))));
}

}  // namespace

Test(android, options_become_the_jobs) {
  BootSite site;
  site.serve();
  Client client = site.connect();
  expect_equal(
      launch(client,
             {"--runtime-args", "--setuid=10057", "--setgid=10058", "--setgroups=3003,9997",
              "--rlimit=7,50,60", "--nice-name=demo", "--capabilities=0,0", "--seinfo=default",
              "--target-sdk-version=30", "--app-data-dir=/data/demo", "--mount-external-read", "sh",
              "-c", "id -u; id -G; ulimit -n; cat /proc/$$/comm; test -w /storage; echo $? $0",
              "--setuid=1"}),
      "10057\n10058 3003 9997\n50\ndemo\n1 --setuid=1\n");
  expect_true(pid_in(launch(client, {"--", "id", "-u"})) > 0, "without ids, it is not root");
  expect_equal(launch(client, {"--invoke-with", "env A=1", "printenv", "A"}, true), "1\n");
  for (const char* fault : {"--setuid=1", "--capabilities=0,1", "--setgid=x", "--rlimit=7"}) {
    expect_equal(launch(client, {"--setuid=1", fault, "true"}), "refused");
  }
  expect_contains(site.log(), "--setuid= is given twice");
}

Test(android, requests_mix_with_json_in_any_line_ending_and_any_pieces) {
  BootSite site;
  site.serve();
  Client client = site.connect();
  client.send_bytes(request({"true"}, "\r") + request({"--get-pid"}, "\r\n") + request({"true"}));
  expect_true(take_pid(client) > 0, "the first started");
  expect_equal(pid_in(take(client, take_number(client))), site.zygote_pid("exec"));
  expect_true(take_pid(client) > 0, "the third started");
  for (char c : request({"--runtime-args", "true"}, "\r\n")) {
    client.send_bytes({&c, 1});
    usleep(1000);
  }
  expect_true(take_pid(client) > 0, "the one in pieces started");
  expect_equal(client.run({"echo", "json"}).text("stdout"), "json\n");

  for (const std::string& excess : {std::string("16384\n"), request({std::string(33000, 'x')})}) {
    Client greedy = site.connect();
    greedy.send_bytes(excess);
    expect_equal(take_pid(greedy), -1);
  }
  Client cut_short = site.connect();
  cut_short.send_bytes("2\nsleep\n60");
  shutdown(cut_short.fd(), SHUT_WR);
  expect_true(cut_short.is_closed(), "half a request starts nothing");
}

Test(android, the_job_outlives_the_connection) {
  BootSite site;
  site.serve();
  auto [near, far] = must(make_socket_pair(SOCK_STREAM));
  {
    Client client = site.connect();
    client.send_bytes(request({"cat"}), std::vector{far.get(), far.get(), far.get()});
    expect_true(take_pid(client) > 0, "it started");
  }
  expect_contains(site.ok({"ps"}), "cat");
  expect_equal(Client(std::move(near)).ask(R"({"still":"here"})").text("still"), "here");
  wait_for([&] { return site.status().number("running") == 0; }, "the job to end");
}

Test(android, peers_are_authorized_as_for_json) {
  BootSite site;
  site.serve("tenant guest\n peers nobody\n storage read\n");
  Client peer = site.connect_as(65534);
  expect_equal(launch(peer, {"id", "-un"}), "guest\n");
  for (const Words& widening : std::vector<Words>{{"--setuid=0"},
                                                  {"--setgroups=0"},
                                                  {"--mount-external-write"},
                                                  {"--invoke-with", "env"}}) {
    expect_equal(launch(peer, widening + Words{"true"}), "refused");
  }
}

Test(android, the_example_boots_and_recovers_from_each_death) {
  BootSite site;
  shell(fmt::format("cp -r '{}/examples/android' '{}'", BROOD_SOURCE_DIR, site.path()));
  site.serve("import android/init.rc\n");
  pid_t server = site.await_service("system_server");
  pid_t media = site.await_service("media");
  pid_t primary = site.zygote_pid("zygote");
  auto open_app = [&] {
    Client activity = connect_to(site, "activity");
    activity.send("mail");
    std::string said = must(read_all(activity.fd()));
    expect_contains(said, "mail runs as 10057 in generation ");
    expect_contains(site.log(),
                    "system_server is up in generation " + said.substr(said.rfind(' ') + 1));
  };
  open_app();

  Client secondary = connect_to(site, "zygote_secondary");
  expect_equal(query(secondary, "--query-abi-list"), "python3-decimal");
  expect_equal(pid_in(query(secondary, "--get-pid")), site.zygote_pid("zygote_secondary"));
  expect_equal(preload(secondary), 0);
  expect_equal(preload(secondary), 1);
  expect_equal(secondary.run({"-c", "import sys; print('decimal' in sys.modules)"}).text("stdout"),
               "True\n");

  // Whichever dies, the primary, the system server and media all come back new.
  for (int victim = 0; victim < 3; ++victim) {
    kill(std::vector{server, primary, site.zygote_pid("zygote_secondary")}[victim], SIGKILL);
    primary = site.await_zygote("zygote", primary);
    server = site.await_service("system_server", server);
    media = site.await_service("media", media);
    open_app();
  }
  expect_equal(site.service_member("system_server", "restarts"), "3");
}
