// The processes beside a job: its keeper and its relay.

#include <sys/syscall.h>

#include <algorithm>
#include <cstring>

#include "base/files.h"
#include "base/sockets.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

pid_t only_helper(const Site& site, const std::string& name) {
  std::vector<pid_t> found;
  wait_for([&] { return (found = children_named(site.daemon(), name)).size() == 1; }, name);
  return found[0];
}

// Whether the keeper of a running job shares its memory with a builder.
bool keeper_is_light(const std::string& options) {
  Site site;
  site.serve("zygote exec exec\npool 0 0\n" + options);
  Client client = site.connect();
  client.start({"sleep", "300"});
  pid_t keeper = only_helper(site, "brood-keeper");
  std::string status = must(read_file(fmt::format("/proc/{}/status", keeper)));
  expect_contains(status, "CapPrm:\t0000000000000000");
  expect_contains(status, "NoNewPrivs:\t1");
  return site.shares_a_builders_memory(keeper);
}

Test(keeper, shares_a_builders_memory_only_if_its_job_has_no_privilege) {
  expect_true(keeper_is_light(""), "a plain job's keeper is light");
  expect_true(!keeper_is_light("user root"), "that of uid 0 is forked");
  expect_true(!keeper_is_light("capabilities SYS_PTRACE"), "that of a tracer is forked");
}

Test(keeper, is_out_of_reach_of_a_job_whose_profile_allows_everything) {
  Site site;
  site.write("open.json", R"({"defaultAction": "SCMP_ACT_ALLOW"})");
  site.serve("zygote exec exec\nseccomp ./open.json");
  site.python(R"(
import ctypes, os, signal
libc = ctypes.CDLL(None, use_errno=True)
PTRACE_SEIZE = 0x4206
print(libc.ptrace(PTRACE_SEIZE, 1, 0, 0), os.path.exists('/proc/1/mem'))
libc.kill(1, signal.SIGKILL))")
      .prints("-1 False\n");
}

Test(keeper, dies_with_the_daemon_even_while_it_is_stopped) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  client.start({"sleep", "300"});
  pid_t keeper = only_helper(site, "brood-keeper");
  expect_equal(kill(keeper, SIGSTOP), 0);
  site.stop(SIGKILL);
  wait_for([&] { return !is_running(keeper); }, "its death");
  site.serve();  // which removes the dead one's cgroups
}

Test(keeper, leaves_the_root_read_only) {
  Site site;
  site.serve();
  // From a template, and from nothing.
  for (const Words& flags : {Words{}, Words{"--bind", "/usr:/mnt"}}) {
    site.run({"grep", "-c", "^root / tmpfs ro,", "/proc/mounts"}, flags).prints("1\n");
  }
}

Test(keeper, goes_on_keeping_after_its_builder_has_died) {
  Site site;
  site.serve();
  Command job = site.start({"sh", "-c", "echo up; read line; (true &); echo $line"});
  expect_equal(job.read_line(), "up");
  for (pid_t builder : children_named(site.daemon(), "brood-builder")) kill(builder, SIGKILL);
  for (int i = 0; i < 5; ++i) site.sh("echo ok").prints("ok\n");
  expect_equal(job.finish("still\n").out, "still\n");
}

Test(relay, ends_with_its_job_though_nobody_reads) {
  Site site;
  site.serve();
  Client client = site.connect();
  Pipe unread = must(make_pipe());
  int fds[] = {STDIN_FILENO, unread.write.get(), unread.write.get()};
  client.send(run_request({"yes"}, R"("options":{"output":"1G","timeout":"300ms"})"), fds);
  expect_equal(client.outcome().text("verdict"), "timeout");
  wait_for([&] { return children_named(site.daemon(), "brood-relay").empty(); }, "it to exit");
}

Test(relay, has_no_capability_and_its_death_is_not_blamed_on_the_job) {
  Site site;
  site.serve();
  Client client = site.connect();
  client.start({"sleep", "300"}, R"("options":{"output":"1K"})");
  pid_t relay = only_helper(site, "brood-relay");
  expect_contains(must(read_file(fmt::format("/proc/{}/status", relay))),
                  "CapPrm:\t0000000000000000");
  kill(relay, SIGKILL);
  Message reply = client.outcome();
  expect_equal(reply.text("verdict"), "error");
  expect_contains(reply.text("message"), "relay");
}

Test(relay, writes_as_the_job_and_not_as_root) {
  Site site;
  site.serve();
  auto [near, far] = must(make_socket_pair(SOCK_STREAM));
  int on = 1;
  expect_equal(setsockopt(near.get(), SOL_SOCKET, SO_PASSCRED, &on, sizeof on), 0);
  Client client = site.connect();
  int fds[] = {STDIN_FILENO, far.get(), far.get()};
  client.send(run_request({"echo"}, R"("options":{"output":"1K"})"), fds);
  expect_equal(client.outcome().text("verdict"), "ok");

  char byte = 0;
  iovec piece{&byte, 1};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(ucred))] = {};
  msghdr message{
      .msg_iov = &piece, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  expect_equal(recvmsg(near.get(), &message, 0), 1);
  ucred writer{};
  std::memcpy(&writer, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof writer);
  expect_true(writer.uid != geteuid(), "the writer is not the daemon's owner");
}

Test(relay, what_the_payload_left_behind_does_not_run_on_while_the_reader_stalls) {
  Site site;
  site.serve("zygote exec exec\npool 0 0");
  Client client = site.connect();
  Pipe stalled = must(make_pipe());
  int fds[] = {STDIN_FILENO, stalled.write.get(), stalled.write.get()};
  // More than the reader's pipe holds, and less than both pipes do.
  client.send(run_request({"sh", "-c", "setsid sleep 300 & head -c 100K /dev/zero"},
                          R"("options":{"output":"1M"})"),
              fds);
  expect_equal(client.receive().text("event"), "started");
  wait_for([&] { return children_named(site.daemon(), "brood-keeper").empty(); },
           "the sandbox to end");
  stalled.write.reset();
  expect_equal(must(read_all(stalled.read.get())).size(), 100U << 10);
  expect_equal(client.outcome().text("verdict"), "ok");
}

Test(relay, many_that_start_at_once_all_deliver) {
  constexpr int kJobs = 64;
  Site site;
  site.serve(fmt::format("zygote exec exec\npool {0} {0}", kJobs));
  wait_for([&] { return site.zygote_figure("exec", "spares") == kJobs; }, "a full pool");
  Client client = site.connect();
  Fd file = must(open_file(site.path("out"), O_WRONLY | O_CREAT | O_APPEND, 0600));
  int fds[] = {STDIN_FILENO, file.get(), file.get()};
  for (int i = 0; i < kJobs; ++i) client.send(run_request({"echo"}), fds);
  for (int i = 0; i < kJobs; ++i) expect_equal(client.outcome().text("verdict"), "ok");
  expect_equal(must(read_file(site.path("out"))), std::string(kJobs, '\n'));
}

}  // namespace
}  // namespace brood::test
