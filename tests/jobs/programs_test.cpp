// Ordinary programs work under the defaults, and cannot tell where they are.

#include "base/files.h"
#include "tests/support/site.h"

namespace brood::test {

Test(programs, the_job_has_an_account_a_home_and_a_host_name_that_resolves) {
  Site site;
  site.sh("whoami; id -gn; touch ~/a ./b /var/tmp/c; getent hosts $(hostname) | wc -l",
          {"--tenant", "acme"})
      .prints("acme\nacme\n1\n");
  site.sh("whoami; id -u root", {"--tenant", "root"}).prints("tenant-root\n0\n");
}

Test(programs, stdio_can_be_opened_by_name_whatever_it_is) {
  Site site;
  site.serve();
  std::string script = "cat /dev/stdin >/dev/stdout; echo err >/dev/stderr";
  Job piped = site.run({"sh", "-c", script}, {}, "in\n");
  expect_equal(piped.out + piped.err, "in\nerr\n");
  Message captured = site.connect().run({"sh", "-c", script}, R"("stdin":"in\n")");
  expect_equal(captured.text("stdout") + captured.text("stderr"), "in\nerr\n");
  std::string log = site.write("out.log", "old\n");
  shell(fmt::format("{} run -- sh -c '{}; echo 3; echo 4 >&2' <{} >>{} 2>&1", built("bin/brood"),
                    script, site.write("in", "in\n"), log));
  expect_equal(must(read_file(log)), "old\nin\nerr\n3\n4\n");
}

Test(programs, arguments_and_streams_keep_every_byte) {
  Site site;
  site.serve();
  site.run({"sh", "-c", "printf '[%s]' \"$@\" \"$V\"", "sh", "", "a b", "\xff\n"},
           {"--env", "V=\xfe"})
      .prints("[][a b][\xff\n][\xfe]");
  std::string big(3 << 20, '\xf0');
  site.run({"cat"}, {}, big).prints(big);
  site.run(Words{"sh", "-c", "echo $#", "sh"} + Words(20'000, "argument")).prints("20000\n");
}

Test(programs, bash_has_pipelines_jobs_and_process_substitution) {
  Site site;
  site.run({"bash", "-c",
            "yes | head -1; cat <(echo a) <<<b - ; sleep 9 & kill $!; wait $!; echo $?; awk "
            "'BEGIN{print 1}'"})
      .prints("y\na\nb\n143\n1\n");
}

Test(programs, a_compiler_builds_a_threaded_program_that_runs) {
  Site site;
  site.run({"sh", "-c", "cat >a.c && make -s a LDLIBS=-pthread && ./a"}, {}, R"(
#include <pthread.h>
#include <stdio.h>
static void* run(void* text) { puts(text); return 0; }
int main(void) { pthread_t t; pthread_create(&t, 0, run, "thread"); return pthread_join(t, 0); })")
      .prints("thread\n");
}

Test(programs, python_has_multiprocessing_terminals_and_sqlite) {
  Site site;
  site.python(R"(
import multiprocessing, os, sqlite3
for method in 'fork', 'spawn', 'forkserver':
    with multiprocessing.get_context(method).Pool(1) as pool:
        print(pool.map(abs, [-1]))
print(os.ttyname(os.openpty()[1]), sqlite3.connect('db').execute('create table t(x)').rowcount))")
      .prints("[1]\n[1]\n[1]\n/dev/pts/0 -1\n");
}

Test(programs, java_compiles_and_runs) {
  Site site;
  site.run({"sh", "-c", "cat >A.java && java A.java"}, {}, R"(
public class A { public static void main(String[] args) throws Exception {
  System.out.println(System.getProperty("user.name") + " " + java.net.InetAddress.getLocalHost().getHostName());
}})")
      .prints("job brood\n");
}

Test(programs, java_writes_a_file_under_compute) {
  Site site;
  site.run({"sh", "-c", "read -r code; echo $code >A.java; exec java A.java"},
           {"--seccomp", "compute"},
           "import java.nio.file.*; class A { public static void main(String[] a) throws Exception "
           "{ System.out.print(Files.size(Files.writeString(Path.of(\"f\"), \"abc\"))); } }\n")
      .prints("3");
}

Test(programs, localhost_resolves_for_clients_that_ask_what_is_configured) {
  Site site;
  site.python(R"(
from socket import *
families = [AF_INET] + [AF_INET6] * ('lo' in open('/proc/net/if_inet6').read() if has_ipv6 else 0)
for family in families:
    address = getaddrinfo('localhost', 0, family, SOCK_STREAM, 0, AI_ADDRCONFIG)[0][4]
    server = create_server(address, family=family)
    assert create_connection(server.getsockname()[:2]).getsockname()[0] in ('127.0.0.1', '::1')
print(getaddrinfo(gethostname(), 0, AF_INET, 0, 0, AI_ADDRCONFIG)[0][4][0]))")
      .prints("127.0.1.1\n");
}

Test(programs, a_file_that_is_bound_over_a_link_leaves_its_destination_alone) {
  Site site;
  std::string file = site.write("file", "bound\n");
  site.write("folder/destination", "kept\n");
  shell(fmt::format("ln -s destination '{}'", site.path("folder/link")));
  site.sh("cat /d/link /d/destination",
          {"--bind", site.path("folder") + ":/d", "--bind", file + ":/d/link"})
      .prints("bound\nkept\n");
  site.sh("cat /etc/localtime; ! grep -rl ^bound$ /usr/share/zoneinfo/Etc",
          {"--bind", file + ":/etc/localtime"})
      .prints("bound\n");
}

Test(programs, a_warm_jobs_threads_get_the_stack_of_its_rlimit) {
  Site site;
  site.plugin("p.so", R"(
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
static void* tell(void* unused) {
  pthread_attr_t own;
  size_t size;
  pthread_getattr_np(pthread_self(), &own);
  pthread_attr_getstacksize(&own, &size);
  printf("%zu", size >> 20);
  return 0;
}
int brood_main(int argc, char** argv) { pthread_t t; pthread_create(&t, 0, tell, 0); return pthread_join(t, 0); })");
  site.serve("zygote z native\npreload ./p.so");
  site.run({"p.so"}, {"--zygote", "z", "--rlimit", "stack=64M"}).prints("64");
  site.run({"p.so"}, {"--zygote", "z", "--rlimit", "stack=1M"}).prints("1");
}

Test(programs, node_serves_itself_and_starts_children) {
  Site site;
  site.run({"node", "-e", R"(
const server = require('http').createServer((_, reply) => reply.end(require('os').userInfo().username));
server.listen(0, '127.0.0.1', () => require('http').get(`http://127.0.0.1:${server.address().port}`, reply =>
  reply.on('data', name => { console.log(`${name} ${require('child_process').execSync('echo child')}`); process.exit(); })));)"})
      .prints("job child\n\n");
}

}  // namespace brood::test
