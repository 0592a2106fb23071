// libbrood and its C++ wrapper, against a real daemon.

#include <brood/brood_cpp.h>
#include <poll.h>

#include <map>
#include <set>

#include "base/files.h"
#include "base/sockets.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

using namespace std::chrono_literals;
using client::Request;

struct Served : Site {
  explicit Served(const std::string& config = "") { serve(config); }
  client::Client client() const { return client::Client(socket()); }
};

Request sh(const std::string& script) { return Request({"sh", "-c", script}); }

void expect_verdict(const client::Result& result, brood_verdict verdict, std::string_view name,
                    const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  expect_true(result->verdict == verdict && result->verdict_name == name,
              fmt::format("{} ({}) is {}", result->verdict_name, result->message, name), file,
              line);
}

// Starts a job that runs until it is signalled, and waits until it has begun.
int64_t start_sleeper(client::Client& client) {
  Pipe out = must(make_pipe());
  int64_t job = client.start(sh("echo; exec sleep 600").stdio(-1, out.write.get(), -1));
  out.write.reset();
  char newline = 0;
  expect_equal(read(out.read.get(), &newline, 1), 1);
  return job;
}

bool is_readable(int fd, int timeout_ms) {
  pollfd watched{fd, POLLIN, 0};
  return poll(&watched, 1, timeout_ms) == 1;
}

std::string refusal_of(const std::function<void()>& call) {
  try {
    call();
  } catch (const std::runtime_error& error) {
    return error.what();
  }
  return "nothing was thrown";
}

}  // namespace

Test(library, a_result_says_whether_the_job_kept_what_was_preloaded) {
  Served site(fmt::format("zygote py python {}", kPython));
  client::Client client = site.client();
  client::Result warm = client.run(Request({"-c", ""}).zygote("py"));
  expect_equal(fmt::format("{} {}", warm->preloaded, warm->cold_reason), "1 ");
  client::Result cold = client.run(Request({"-Oc", ""}).zygote("py"));
  expect_equal(cold->preloaded, 0);
  expect_contains(cold->cold_reason, "-O");
}

Test(library, any_bytes_pass_through_arguments_input_and_output) {
  Served site;
  std::string input;
  for (int i = 0; i < 300'000; ++i) input += static_cast<char>(i * 7);
  client::Result result =
      site.client().run(Request({"sh", "-c", R"(cat; printf %s "$0$A$B" >&2; exit 3)", "\xff\n\""})
                            .option("env", "A=é")
                            .option("env", "B=\xfe")
                            .capture(input));
  expect_verdict(result, BROOD_EXIT, "exit");
  expect_equal(result->exit_code, 3);
  expect_true(result.out() == input, "the input came back");
  expect_equal(result.err(), "\xff\n\"é\xfe");
  expect_true(*result->id != '\0' && result->wall_us > 0 && result->memory_peak_bytes > 0,
              "the figures are filled in");
}

Test(library, each_limit_has_its_verdict) {
  Served site;
  client::Client client = site.client();
  expect_verdict(client.run(sh("sleep 600").option("timeout", "50ms")), BROOD_TIMEOUT, "timeout");
  expect_verdict(client.run(sh("yes").option("output", "1K")), BROOD_OUTPUT, "output");
  expect_verdict(client.run(sh("tail /dev/zero").option("memory", "16M")), BROOD_MEMORY, "memory");
}

Test(library, a_refusal_is_the_result_of_that_job_alone) {
  Served site("tenant one\n  jobs 1\n  queue 0\n");
  client::Client client = site.client();
  int64_t running = client.start(sh("sleep 600").tenant("one"));
  client::Result typo = client.run(sh("true").option("memroy", "1G"));
  expect_verdict(typo, BROOD_REFUSED, "refused");
  expect_contains(typo->message, "did you mean 'memory'");
  expect_contains(client.run(sh("true").zygote("none"))->message, "no zygote 'none'");
  expect_verdict(client.run(sh("true").tenant("one")), BROOD_BUSY, "busy");
  expect_true(!client.wait_for(10ms, running), "the first job runs on");
}

Test(library, many_jobs_overlap_and_the_descriptor_says_when) {
  Served site;
  client::Client client = site.client();
  int64_t sleeper = start_sleeper(client);
  expect_true(!client.wait_for(0ms) && !is_readable(client.fd(), 0), "nothing is ready");

  // Far more in both directions than the sockets and the daemon will hold for a slow reader.
  std::map<int64_t, std::string> inputs;
  for (char letter = 'a'; letter <= 'x'; ++letter) {
    std::string input(400'000, letter);
    inputs[client.start(Request({"cat"}).capture(input))] = input;
  }
  while (!inputs.empty()) {
    expect_true(is_readable(client.fd(), 60'000), "the descriptor became readable");
    while (std::optional<client::Result> result = client.wait_for(0ms)) {
      expect_true(result->out() == inputs.at((*result)->job), "each job has its own output");
      inputs.erase((*result)->job);
    }
  }
  client.signal(sleeper, SIGUSR1);
  client::Result signalled = client.wait();
  expect_verdict(signalled, BROOD_SIGNAL, "signal");
  expect_equal(signalled->signal, SIGUSR1);
  expect_true(!is_readable(client.fd(), 0), "nothing is left");
}

Test(library, a_result_that_was_read_ahead_keeps_the_descriptor_readable) {
  Served site;
  client::Client client = site.client();
  int64_t first = client.start(sh("true").zygote("none"));
  client.run(sh("true"));
  expect_true(is_readable(client.fd(), 0), "the first result is waiting");
  client.signal(first, SIGKILL);  // too late, and harmless
  expect_equal(client.wait()->job, first);
}

Test(library, a_late_signal_does_not_replace_the_verdict) {
  Served site;
  client::Client client = site.client();
  int64_t job = client.start(sh("head -c 8000000 /dev/zero").capture());
  wait_for([&] { return is_readable(client.fd(), 0); }, "the job to begin");
  std::optional<client::Result> result;
  while (!(result = client.wait_for(1ms, job))) client.signal(job, SIGCONT);
  expect_verdict(*result, BROOD_OK, "ok");
  expect_equal(result->out().size(), 8'000'000U);
}

Test(library, disconnecting_cancels_the_jobs) {
  Served site;
  {
    client::Client client = site.client();
    start_sleeper(client);
    expect_equal(site.status().number("running"), 1);
  }
  wait_for([&] { return site.status().number("running") == 0; }, "the job to end");
}

Test(library, every_job_gets_a_result_when_the_daemon_dies) {
  Served site;
  client::Client client = site.client();
  std::set<int64_t> jobs = {start_sleeper(client), start_sleeper(client)};
  site.stop(SIGKILL);
  while (!jobs.empty()) {
    client::Result result = client.wait();
    expect_verdict(result, BROOD_ERROR, "error");
    expect_equal(jobs.erase(result->job), 1U);
  }
  expect_equal(brood_start(client.get(), sh("true").get()), -1);
  expect_contains(brood_error(), "closed the connection");
  site.serve();  // which clears away the dead daemon's cgroups
}

Test(library, a_stranger_learns_why_it_was_turned_away) {
  Served site("tenant one\n  peers daemon\n");
  expect_equal(seteuid(65534), 0);
  brood_client* stranger = brood_connect(site.socket().c_str());
  expect_equal(seteuid(0), 0);
  brood_result* result = nullptr;
  expect_equal(brood_wait(stranger, brood_start(stranger, sh("true").get()), -1, &result), 1);
  brood_disconnect(stranger);
  client::Result owned(result);
  expect_verdict(owned, BROOD_REFUSED, "refused");
  expect_contains(owned->message, "permission denied: uid 65534");
}

Test(library, an_error_without_a_tag_goes_to_the_long_request_that_caused_it) {
  TempDir folder;
  Fd listener(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  must(bind_unix(listener.get(), folder.path("sock")));
  expect_equal(listen(listener.get(), 1), 0);
  client::Client client(folder.path("sock"));
  Fd daemon(accept(listener.get(), nullptr, nullptr));
  client.start(sh("true"));
  client.start(sh("cat").capture(std::string(20'000, 'a')));
  int64_t refused = client.start(sh("cat").capture(std::string(20'000, 'b')));
  must(write_all(daemon.get(),
                 "{\"event\":\"error\",\"tag\":-2,\"message\":\"there is no job -2\"}\n"
                 "{\"event\":\"error\",\"message\":\"busy: memory\",\"busy\":true}\n"));
  client::Result result = client.wait();
  expect_verdict(result, BROOD_BUSY, "busy");
  expect_equal(result->job, refused);
  expect_true(!client.wait_for(0ms), "the others go on");
}

Test(library, misuse_is_an_error_that_names_the_cause) {
  Served site;
  auto expect_failure = [](int64_t returned, int code, std::string_view naming) {
    expect_equal(errno, code);
    expect_equal(returned, -1);
    expect_contains(brood_error(), naming);
  };
  expect_failure(brood_connect(site.path("absent").c_str()) ? 0 : -1, ENOENT, "absent");
  client::Client client = site.client();
  brood_result* result = nullptr;
  expect_failure(brood_wait(client.get(), BROOD_ANY_JOB, -1, &result), ECHILD, "no such job");
  expect_failure(brood_signal(client.get(), 7, SIGTERM), ESRCH, "no job 7");
  expect_failure(brood_signal(client.get(), 7, 999), EINVAL, "signal 999");
  expect_failure(brood_start(client.get(), nullptr), EINVAL, "null");
  Request closed = std::move(sh("true").stdio(0, 999, 2));
  expect_failure(brood_start(client.get(), closed.get()), EBADF, "descriptor 999");
  Request huge = std::move(sh("cat").capture(std::string(13 << 20, 'a')));
  expect_failure(brood_start(client.get(), huge.get()), EMSGSIZE, "as a descriptor");
  expect_verdict(client.run(sh("true")), BROOD_OK, "ok");
}

Test(library, exports_only_its_c_functions_and_needs_only_the_c_library) {
  std::string library = built("lib/libbrood.so.1");
  expect_equal(shell("nm -D --defined-only '" + library + "' | grep -vc ' brood_.*@@BROOD_1$'"),
               "1\n");  // the version itself
  expect_equal(shell("readelf -d '" + library + "' | grep NEEDED | grep -vE 'lib[cm][.]|ld-' || :"),
               "");
}

Test(library, requests_about_tenants_share_a_connection_with_jobs) {
  Served site;
  client::Client client = site.client();
  client.run(sh("echo >/storage/f").tenant("a"));
  int64_t sleeper = start_sleeper(client);

  int64_t removal = brood_remove_tenant(client.get(), "a");
  expect_true(brood_signal(client.get(), removal, SIGTERM) == -1 && errno == EINVAL,
              "it is no job");
  client::Result removed = client.wait();
  expect_verdict(removed, BROOD_OK, "ok");
  expect_true(removed->job == removal && removed->zygotes[0] == nullptr, "it is the removal's");
  expect_contains(refusal_of([&] { client.remove_tenant("a"); }), "there is no tenant named a");
  expect_contains(refusal_of([&] { client.add_zygote("a", "app", "py", {"app.py"}); }),
                  "is a relative path");
  expect_contains(
      refusal_of([&] { client.add_zygote("a", "app", "py", {std::string(99'000, 'x')}); }),
      "limit of 1024 bytes");
  expect_true(brood_add_zygote(client.get(), "a", "app", "py", nullptr) == -1 && errno == EINVAL,
              "a null list is refused");

  client.signal(sleeper, SIGKILL);
  expect_verdict(client.wait(sleeper), BROOD_SIGNAL, "signal");
}

Test(library, a_zygote_is_added_used_listed_and_removed) {
  Served site(fmt::format("zygote py python {}", kPython));
  client::Client client = site.client();
  client.run(sh("echo 'print(6 * 7)' >/storage/app.py").tenant("a"));
  Words preload = {"json", "/storage/app.py"};
  expect_equal(client.add_zygote("a", "app", "py", preload), "42\n");
  Request job({"-c", "import sys; sys.modules['app']"});
  expect_verdict(client.run(job.tenant("a").zygote("app")), BROOD_OK, "ok");

  std::vector<client::OwnedZygote> listed = client.zygotes("a");
  expect_true(listed.size() == 1 && listed[0].added && listed[0].preload == preload,
              "it is listed");
  const client::OwnedZygote& app = listed[0];
  expect_equal(
      fmt::format("{} {} {} [{}] {}", app.name, app.parent, app.state, app.failure, app.output),
      "app py ready [] 42\n");
  expect_contains(refusal_of([&] { client.zygotes(std::nullopt); }), "tenant");
  client.remove_zygote("a", "app");
  expect_equal(client.zygotes("a").size(), 0U);
  expect_verdict(client.run(job), BROOD_REFUSED, "refused");
}

}  // namespace brood::test
