// Whatever a job is given as stdio behaves as it would for a child process.

#include <sys/syscall.h>

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {
namespace {

// Runs a Python client, with and without a daemon. Its `brood(script, *flags)` is a job's command.
void expect_client_prints(const std::string& code, std::string_view wanted,
                          const char* file = __builtin_FILE(), int line = __builtin_LINE()) {
  Site site;
  std::string client = R"(
import os, socket, subprocess, sys, tempfile
from subprocess import PIPE, Popen, run
os.chdir(tempfile.mkdtemp(dir=sys.argv[2]))
def brood(script, *flags): return [sys.argv[1], 'run', *flags, '--', 'sh', '-c', script]
)" + code;
  auto run_client = [&](const Words& env) {
    Finished done =
        Command({kPython, "-uc", client, built("bin/brood"), site.path()}, env).finish();
    expect_equal(done.out + done.err, wanted, file, line);
  };
  run_client({"BROOD_STATE=" + site.path("state")});
  site.serve();
  run_client({"BROOD_SOCKET=" + site.socket()});
}

}  // namespace

Test(stdio, closing_stdout_gives_the_reader_its_end_while_the_job_runs) {
  expect_client_prints(R"(
for flags in [], ['--output', '1M']:
    job = Popen(brood('echo last; exec >&-; read reply; exit $reply', '--timeout', '60s', *flags),
                stdin=PIPE, stdout=PIPE)
    print(job.stdout.read(), job.communicate(b'7\n')[0], job.returncode))",
                       "b'last\\n' b'' 7\nb'last\\n' b'' 7\n");
}

Test(stdio, closing_stdin_tells_the_writer_while_the_job_runs) {
  expect_client_prints(R"(
job = Popen(brood('exec <&-; exec sleep 60'), stdin=PIPE, bufsize=0)
try:
    while True: job.stdin.write(b'x' * 4096)
except BrokenPipeError:
    job.terminate()
    print(job.wait()))",
                       "143\n");
}

Test(stdio, a_private_file_opens_as_dev_stdin_and_keeps_its_offset_and_its_bytes) {
  expect_client_prints(R"(
with tempfile.TemporaryFile(buffering=0) as file:
    file.write(b'one\ntwo\nthree\n')
    file.seek(4)
    run(brood('cat /dev/stdin; read line; echo $line; (echo x >/dev/stdin) 2>/dev/null'), stdin=file)
    print(file.read(), oct(os.fstat(file.fileno()).st_mode)))",
                       "one\ntwo\nthree\ntwo\nb'three\\n' 0o100600\n");
}

Test(stdio, a_tenants_jobs_hold_only_so_many_copies_of_stdin) {
  Site site;
  site.serve();
  Finished done = Command({kPython, "-uc", R"(
import subprocess, sys, tempfile
def start():
    job = subprocess.Popen([sys.argv[1], "run", "--tenant", "a", "--", "sh", "-c",
                            "true 2>/dev/null </dev/stdin; echo $?; exec sleep 600"],
                           stdin=file, stdout=subprocess.PIPE)
    print(job.stdout.readline() == b"0\n")
    return job
with tempfile.TemporaryFile() as file:
    file.truncate(60 << 20)
    for job in [start() for _ in range(5)]:
        job.terminate(); job.wait()
    job = start(); job.terminate(); job.wait())",
                           built("bin/brood")},
                          {"BROOD_SOCKET=" + site.socket()})
                      .finish();
  expect_equal(done.out + done.err, "True\nTrue\nTrue\nTrue\nFalse\nTrue\n");
}

Test(stdio, named_pipes_open_by_name_and_keep_what_the_job_did_not_read) {
  expect_client_prints(R"(
def fifo(name):
    os.mkfifo(name, 0o600)
    reader = os.open(name, os.O_RDONLY | os.O_NONBLOCK)
    os.set_blocking(reader, True)
    return reader, open(name, 'wb', buffering=0)
(source, feed), (result, sink) = fifo('in'), fifo('out')
feed.write(b'one\n' + b'x' * 20000 + b'\nrest\n')
feed.close()
run(brood('{ read a; read b; } </dev/stdin; echo $a ${#b} >/dev/stdout'), stdin=source, stdout=sink)
print(os.read(result, 99), os.read(source, 99)))",
                       "b'one 20000\\n' b'rest\\n'\n");
}

// Node.js gives its children sockets where others give pipes.
Test(stdio, sockets_open_by_name_and_carry_every_byte) {
  expect_client_prints(R"(
import threading
(feed, source), (result, sink) = socket.socketpair(), socket.socketpair()
data = os.urandom(1 << 20)
job = Popen(brood('cat /dev/stdin >/dev/stdout'), stdin=source, stdout=sink)
source.close(), sink.close()
threading.Thread(target=lambda: (feed.sendall(data), feed.close())).start()
print(result.makefile('rb').read() == data, job.wait()))",
                       "True 0\n");
}

Test(stdio, a_socket_that_is_both_stdin_and_stdout_stays_a_socket) {
  expect_client_prints(R"(
near, far = socket.socketpair()
run(brood('test -S /dev/stdin && test -S /dev/stdout && echo socket'), stdin=far, stdout=far)
print(near.recv(99)))",
                       "b'socket\\n'\n");
}

Test(stdio, a_device_and_no_stdin_at_all_open_as_dev_stdin) {
  expect_client_prints(R"(
run(brood('head -c3 /dev/stdin | wc -c'), stdin=open('/dev/zero'))
run(brood('wc -c /dev/stdin'), preexec_fn=lambda: os.close(0)))",
                       "3\n0 /dev/stdin\n");
}

Test(stdio, a_job_that_holds_the_lock_of_a_captured_pipe_does_not_hold_the_daemon_up) {
  Site site;
  site.serve();
  Client client = site.connect();
  // A splice keeps the pipe's lock for as long as it waits.
  Message started = client.start({kPython, "-c", R"(
import os, signal, socket
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
silent, other = socket.socketpair()
signal.sigwait([signal.SIGUSR1])
os.write(1, b"before")
os.splice(silent.fileno(), 1, 1))"},
                                 R"("capture":true)");
  auto pid = static_cast<pid_t>(started.number("pid"));
  auto await_call = [pid](long call) {
    auto is_in_call = [&] {
      return must(read_file(fmt::format("/proc/{}/syscall", pid)))
          .starts_with(fmt::format("{} ", call));
    };
    wait_for(is_in_call, "the job's next call");
  };
  await_call(SYS_rt_sigtimedwait);
  {
    kill(site.daemon(), SIGSTOP);  // so that the output is still unread once the pipe is locked
    std::shared_ptr<void> resume(nullptr, [&](void*) { kill(site.daemon(), SIGCONT); });
    kill(pid, SIGUSR1);
    await_call(SYS_splice);
  }
  site.run({"echo", "served"}).prints("served\n");
  kill(pid, SIGKILL);
  expect_equal(client.outcome().text("stdout"), "before");
}

}  // namespace brood::test
