#include <sys/socket.h>

#include "base/base64.h"
#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {

Test(protocol, a_job_is_started_then_finished_with_its_figures) {
  Site site;
  site.serve();
  Client client = site.connect();
  Message started = client.start({"sh", "-c", "cat; echo e >&2"},
                                 R"("tag":{"n":1},"capture":true,"stdin":"héllo")");
  Message finished = client.receive();
  expect_equal(started.text("tag") + finished.text("tag"), R"({"n":1}{"n":1})");
  expect_equal(finished.text("id"), started.text("id"));
  expect_equal(finished.text("event") + finished.text("stdout") + finished.text("stderr"),
               "finishedhélloe\n");
  for (const char* figure : {"wall_us", "cpu_us", "queued_us", "memory_peak_bytes"}) {
    expect_true(finished.number(figure) > 0, figure);
  }
}

// The daemon hears of a start and of an exit on different channels, which a short job sets racing.
Test(protocol, started_comes_once_and_first_however_long_the_job_takes) {
  Site site;
  site.plugin("libnap.so", R"(#include <stdlib.h>
#include <unistd.h>
int brood_main(int argc, char** argv) { return usleep(atoi(argv[1])); })");
  site.serve("zygote nap native\npreload ./libnap.so");
  Client client = site.connect();
  for (int microseconds = 0; microseconds < 600; microseconds += 10) {
    Message started =
        client.start({"libnap.so", std::to_string(microseconds)}, R"("zygote":"nap")");
    Message finished = client.receive();
    expect_equal(finished.text("id") + finished.text("verdict"), started.text("id") + "ok");
    expect_true(finished.number("wall_us") >= microseconds, finished.text());
  }
}

Test(protocol, a_job_is_counted_and_gone_for_whoever_has_its_verdict) {
  Site site;
  site.serve();
  Client client = site.connect();
  for (int count = 1; count <= 20; ++count) {
    client.run({"true"});
    if (count % 2 == 0) expect_equal(client.ask(R"({"op":"ps"})").size("jobs"), 0U);
    expect_contains(client.ask(R"({"op":"metrics"})").text("text"),
                    fmt::format("verdict=\"ok\"}} {}\n", count));
  }
}

Test(protocol, capture_is_lossless_for_any_bytes_and_any_amount) {
  Site site;
  site.serve();
  std::string bytes;
  for (int i = 0; i < 1'000'001; ++i) bytes += static_cast<char>(i * 7);
  Message reply =
      site.connect().run({"cat"}, fmt::format(R"("stdin_base64":"{}")", to_base64(bytes)));
  expect_true(from_base64(reply.text("stdout_base64")) == bytes && !reply.has("stderr_base64"),
              "the same bytes");
  expect_equal(site.connect().run({"printf", "a\\377"}).text("stdout_base64"), "Yf8=");
  // A job need not read its input.
  expect_equal(site.connect()
                   .run({"true"}, R"("stdin":)" + quoted(std::string(1 << 20, 'x')))
                   .text("verdict"),
               "ok");
}

Test(protocol, jobs_overlap_on_one_connection_and_each_gets_its_own_descriptors) {
  Site site;
  site.serve();
  Client client = site.connect();
  Pipe first_in = must(make_pipe());
  Pipe between = must(make_pipe());
  Pipe last_out = must(make_pipe());
  int first[] = {first_in.read.get(), between.write.get(), STDERR_FILENO};
  int second[] = {between.read.get(), last_out.write.get(), STDERR_FILENO};
  client.send(run_request({"sh", "-c", "test /dev/stdout -ef /dev/null"}, R"("tag":"none")"));
  client.send(run_request({"tr", "a", "b"}, R"("tag":"second")"), second);
  std::string split_up = run_request({"cat"}, R"("tag":"first")");
  client.send_bytes(split_up.substr(0, 9), first);
  client.send(split_up.substr(9));
  between = {};
  last_out.write.reset();
  expect_equal(client.outcome().text("tag"), "none");
  must(write_all(first_in.write.get(), "aaa"));
  first_in = {};
  expect_equal(must(read_all(last_out.read.get())), "bbb");
  expect_equal(client.outcome().text("verdict") + client.outcome().text("verdict"), "okok");
}

Test(protocol, a_bad_request_names_its_field_and_the_connection_carries_on) {
  Site site;
  site.serve();
  Client client = site.connect();
  auto with = [](const std::string& members) { return run_request({"true"}, members); };
  const std::pair<std::string, std::string> cases[] = {
      {"{", "bad JSON"},
      {"\xff", "bad JSON"},
      {"[]", "expected an object"},
      {"{}", "op: null is not one of run"},
      {R"({"op":"run"})", "argv: missing"},
      {R"({"op":"run","argv":"true"})", "argv: expected an array"},
      {R"({"op":"run","argv":["a",1]})", "argv: item 1: expected a string"},
      {R"({"op":"run","argv":["a\u0000b"]})", "argv: item 0 holds a NUL"},
      {R"({"op":"kill","id":"x"})", "there is no job x"},
      {R"({"op":"kill","id":"x","signal":99})", "signal: '99' is not a signal"},
      {with(R"("tenant":"../a")"), "tenant: '../a' is not a name"},
      {with(R"("zygote":"exce")"), "there is no zygote 'exce'"},
      {with(R"("captur":true)"), "unknown field 'captur' (did you mean 'capture'?)"},
      {with(R"("memory":"1M")"), "it belongs in \"options\""},
      {with(R"("capture":1)"), "capture: expected true or false"},
      {with(R"("stdin":"x")"), "stdin: needs \"capture\""},
      {with(R"("capture":true,"stdin_base64":"!")"), "stdin_base64: not valid base64"},
      {with(R"("options":{"memroy":"1M"})"), "unknown option 'memroy'"},
      {with(R"("options":{"pids":-1})"), "options: pids: '-1' is not a whole number"},
      {with(R"("options":{"memory":["1M"]})"), "memory: expected a string"},
      {with(R"("options":{"env":["A=\u0000"]})"), "env: holds a NUL"},
      {with(R"("options":{"bind":["a:/a"]})"), "bind: 'a' is not an absolute path"},
      {with(R"("tag":)" + std::string(40, '[') + std::string(40, ']')),
       "nested deeper than the limit of 32"},
      {with(R"("tag":)" + quoted(std::string(2000, 'x'))), "tag: longer than the limit"},
      {run_request({std::string(3 << 20, 'x')}), "longer than the limit of 2097152"},
  };
  for (const auto& [request, cause] : cases)
    expect_contains(client.ask(request).text("message"), cause);
  int two[] = {0, 1};
  expect_contains(client.ask(with(""), two).text("message"), "three descriptors");
  expect_equal(client.ask(R"({"op":"nap","tag":7})").text("tag"), "7");
  expect_equal(client.run({"true"}, R"("options":{"pids":4,"memory":67108864})").text("verdict"),
               "ok");
}

Test(protocol, an_endless_request_is_refused_before_it_ends) {
  Site site;
  site.serve();
  Client client = site.connect();
  client.send_bytes(std::string(17 << 20, 'x'));
  expect_contains(client.receive().text("message"), "longer than the limit of 16777216 bytes");
  client.send("the rest of it");
  expect_equal(client.run({"true"}).text("verdict"), "ok");
}

Test(protocol, a_client_that_has_finished_sending_still_gets_its_replies) {
  Site site;
  site.serve();
  Client client = site.connect();
  client.send_bytes("\r\n" + run_request({"sleep", "0.05"}));  // and no final newline
  shutdown(client.fd(), SHUT_WR);
  expect_equal(client.outcome().text("verdict"), "ok");
  expect_true(client.is_closed(), "then the daemon closes");
}

Test(protocol, only_the_owner_may_connect_where_there_are_no_peers) {
  Site site;
  site.serve();
  expect_equal(shell("stat -c %a " + site.socket() + "; chmod 666 " + site.socket()), "600\n");
  Client stranger = site.connect_as(65534);
  expect_contains(stranger.receive().text("message"), "permission denied: uid 65534");
  expect_true(stranger.is_closed(), "and it is turned away");
}

Test(protocol, a_bad_request_about_zygotes_names_its_field_and_makes_no_tenant) {
  Site site;
  site.serve();
  Client client = site.connect();
  auto preloading = [](const Words& entries) {
    return R"("name":"app","parent":"py","preload":)" + json_array(entries);
  };
  const std::pair<std::string, const char*> cases[] = {
      {R"("parent":"py")", "name: missing"},
      {R"("name":"app")", "parent: missing"},
      {R"("name":"../app","parent":"py")", "name: '../app' is not a name"},
      {R"("name":"app","parent":"py","preload":"json")", "preload: expected an array"},
      {R"("name":"app","parent":"py","preloads":[])", "did you mean 'preload'"},
      {preloading({"json", ""}), "preload: item 1: it is empty"},
      {preloading({std::string("a\0b", 3)}), "NUL"},
      {preloading({"app.py"}), "'app.py' is a relative path: give the absolute path"},
      {preloading({"lib/app.so"}), "is a relative path"},
      {preloading({std::string(1025, 'a')}), "limit of 1024 bytes"},
      {preloading(Words(65, "json")), "limit of 64 entries"},
  };
  for (const auto& [members, cause] : cases) {
    Message reply = client.ask(R"({"op":"add-zygote","tenant":"a",)" + members + "}");
    expect_contains(reply.text("message"), cause);
  }
  expect_contains(client.ask(R"({"op":"remove-zygote","tenant":"a"})").text("message"),
                  "name: missing");
  expect_contains(client.ask(R"({"op":"zygotes","tenant":"a*"})").text("message"), "is not a name");
  expect_equal(client.ask(R"({"op":"tenants"})").size("tenants"), 0U);
}

}  // namespace brood::test
