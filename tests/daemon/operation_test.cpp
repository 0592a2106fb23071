// What an operator sees: metrics, the log, --explain, and a job at a terminal.

#include <poll.h>
#include <sys/wait.h>

#include "base/files.h"
#include "base/process.h"
#include "base/sockets.h"
#include "base/text.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Runs `brood ARGUMENTS` at a terminal of 30 by 100, where `session` may type(), resize() and
// await_text(). Prints the exit status, and whether the terminal was left as it was found.
Finished at_a_terminal(const std::string& arguments, const std::string& session) {
  std::string script = fmt::format(R"(
import fcntl, os, shlex, struct, subprocess, termios
master, slave = os.openpty()
def resize(rows, columns): fcntl.ioctl(master, termios.TIOCSWINSZ, struct.pack('4H', rows, columns, 0, 0))
def type(text): os.write(master, text.encode())
seen = ''
def await_text(text):
    global seen
    while text not in seen: seen += os.read(master, 4096).decode()
    seen = seen.split(text, 1)[1]
resize(30, 100)
before = termios.tcgetattr(slave)
brood = subprocess.Popen([{}] + shlex.split({}), stdin=slave, stdout=slave, stderr=slave,
                         env=dict(os.environ, TERM='vt100'), start_new_session=True,
                         preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))
{}
print(brood.wait(), termios.tcgetattr(slave) == before)
)",
                                   quoted(built("bin/brood")), quoted(arguments), session);
  return Command({kPython, "-c", script}).finish();
}

}  // namespace

Test(terminal, a_shell_has_its_own_with_job_control_resizing_and_ctrl_c) {
  Site site;
  Finished done = at_a_terminal("run --env PS1=ready: -- bash --norc", R"py(
await_text('ready:')
type('echo $(tty) $(stty size) $TERM >/dev/stdout\r')
await_text('/dev/pts/0 30 100 vt100')
resize(40, 120)
type('until [ "$(stty size)" = "40 120" ]; do :; done; echo re$()sized\r')
await_text('resized')
type('sh -c "echo a$()sleep; exec sleep 300"\r')
await_text('asleep')
type('\x03')
await_text('ready:')
type('exit $?\r'))py");
  expect_equal(done.out + done.err, "130 True\n");
}

Test(terminal, the_last_output_is_shown_and_an_output_limit_still_holds) {
  Site site;
  expect_equal(at_a_terminal("run -- seq 20000", R"(await_text('19999\r\n20000\r\n'))").out,
               "0 True\n");
  expect_equal(at_a_terminal("run --output 100 -- yes", "await_text('output limit')").out,
               "137 True\n");
}

Test(explain, it_shows_ids_limits_mounts_and_profile_and_runs_nothing) {
  Site site;
  site.serve("tenant a\nmemory 64M\nstorage read");
  std::string uid(trim(site.run({"id", "-u"}, {"--tenant", "a"}).out));
  Words ask = {"run",       "--explain", "--tenant", "a", "--bind", site.path() + ":/data:rw",
               "--seccomp", "strict"};
  Message reply(site.brood(ask + Words{"--json", "--", "touch", "/data/ran"}).out);
  expect_equal(reply.text("uid"), uid);
  expect_equal(reply.text("options/memory/0") + reply.text("options/seccomp/0"), "64Mstrict");
  expect_contains(reply.text("mounts"),
                  fmt::format(R"({{"path":"/data","source":"{}","writable":true}})", site.path()));
  expect_contains(reply.text("mounts"),
                  R"({"path":"/storage","source":"the files of a","writable":false})");
  expect_contains(site.brood(ask).out, "made on demand");
  expect_contains(site.brood({"run", "--explain"}).out, "from the pool");
  expect_contains(site.brood({"run", "--explain", "--invoke-with", "env"}).out, "made on demand");
  expect_equal(site.zygote_figure("exec", "warm_jobs") + site.zygote_figure("exec", "cold_jobs"),
               1);
}

Test(metrics, verdicts_pools_steps_and_tenants_are_counted) {
  Site site;
  site.serve("tenant a\nquota 8M\npeers 1", {"--metrics-file", site.path("brood.prom")});
  site.sh("head -c 2M /dev/zero >/storage/f", {"--tenant", "a"}).prints("");
  site.sh("exit 1", {"--tenant", "a"});
  site.sh("true", {"--zygote", "missing"});
  std::string text = site.brood({"metrics"}).out;
  for (const char* line :
       {"# TYPE brood_jobs_total counter\n", "brood_jobs_total{zygote=\"exec\",verdict=\"ok\"} 1\n",
        "brood_jobs_total{zygote=\"exec\",verdict=\"exit\"} 1\n",
        "brood_requests_refused_total 1\n", "brood_queue_depth 0\n",
        "brood_pool_hits_total{zygote=\"exec\"} ",
        "brood_step_seconds_bucket{step=\"specialize\",le=\"+Inf\"} 2\n",
        "brood_tenant_jobs_total{tenant=\"a\"} 2\n",
        "brood_tenant_storage_bytes{tenant=\"a\"} 2"}) {
    expect_contains(text, line);
  }
  expect_contains(site.connect_as(1).ask(R"({"op":"metrics"})").text("message"),
                  "only the operator");
  wait_for(
      [&] {
        return must(read_file(site.path("brood.prom"))).find("verdict=\"exit\"} 1") !=
               std::string::npos;
      },
      "the metrics file");
}

Test(log, each_job_is_one_line_of_json_whatever_its_arguments_hold) {
  Site site;
  site.serve();
  std::string hostile = "\"}\n{\"verdict\":\"forged\x1b[2J\u009b\u2028";
  site.run({"true", hostile}, {"--tenant", "a"}).prints("");
  site.run({"true"}, {"--workdir", "/missing"}).refused("/missing");
  site.stop();
  std::string log = site.log();
  std::vector<std::string_view> lines = split(trim(log), '\n');
  std::erase_if(lines, [](std::string_view line) { return line.starts_with("brood: "); });
  expect_equal(lines.size(), 2U);
  expect_equal(printable(lines[0], 9999), lines[0]);
  Message first(lines[0]);
  expect_equal(first.text("tenant") + first.text("verdict") + first.text("argv/1"),
               "aok" + hostile);
  expect_contains(Message(lines[1]).text("message"), "workdir /missing");
}

Test(log, one_that_nobody_reads_stops_neither_jobs_nor_the_shutdown) {
  Site site;
  Pipe unread = must(make_pipe());
  pid_t daemon = must(spawn({.argv = {built("bin/brood"), "serve", site.write("site.rc", ""),
                                      "--socket", site.socket(), "--state", site.path("state")},
                             .fds = {-1, -1, unread.write.get()}}));
  wait_for([&] { return connect_unix(site.socket()).has_value(); }, "the daemon");
  Client client = site.connect();
  pollfd room{unread.write.get(), POLLOUT, 0};
  while (poll(&room, 1, 0) > 0) client.run({"true", std::string(500, 'x')});
  for (int i = 0; i < 10; ++i) client.run({"true", std::string(500, 'x')});

  // The daemon has something to say about this.
  for (pid_t builder : children_named(daemon, "brood-builder")) kill(builder, SIGKILL);
  for (int i = 0; i < 5; ++i) expect_equal(client.run({"true"}).text("verdict"), "ok");
  kill(daemon, SIGTERM);
  wait_for([&] { return !is_running(daemon); }, "the daemon to stop");
  int status = -1;
  waitpid(daemon, &status, 0);
  expect_equal(status, 0);
}

Test(log, preloading_reports_its_progress) {
  Site site;
  site.serve("zygote z native\npreload libm.so.6 libc.so.6");
  expect_contains(site.log(),
                  "zygote z: preloading libc.so.6 (2 of 2)\nbrood: zygote z: preloaded in ");
}

}  // namespace brood::test
