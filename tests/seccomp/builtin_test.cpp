#include <linux/capability.h>
#include <linux/netlink.h>
#include <pty.h>
#include <sys/personality.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <csignal>
#include <set>
#include <thread>

#include "base/files.h"
#include "base/text.h"
#include "policy/seccomp/profile.h"
#include "tests/seccomp/filters.h"
#include "tests/support/expect.h"
#include "tests/support/temp_dir.h"

namespace brood::test {
namespace {

using seccomp::Filter;
using seccomp::Machine;
using seccomp::Target;

constexpr const char* kPython = "/usr/bin/python3";

Filter builtin(const char* name, const Target& target = kKilling) {
  return must(seccomp::compile_profile(name, target));
}

void expect_decisions(const Filter& filter, uint32_t token, std::string_view calls,
                      std::string_view wanted) {
  for (std::string_view call : split(calls, ' ')) {
    expect_equal(fmt::format("{} {}", call, decision(filter, token, std::string(call))),
                 fmt::format("{} {}", call, wanted));
  }
}

// Calls `test` with the profile's filter for each machine, and that machine's SCMP_ARCH_*.
void on_each_machine(const char* name, const std::function<void(const Filter&, uint32_t)>& test) {
  test(builtin(name, {0, seccomp::OnKill::kKill, Machine::kAmd64}), SCMP_ARCH_X86_64);
  test(builtin(name, {0, seccomp::OnKill::kKill, Machine::kArm64}), SCMP_ARCH_AARCH64);
}

}  // namespace

Test(builtin, every_name_in_the_tables_is_a_call_and_no_row_is_hidden_by_another) {
  for (const auto& profile : {seccomp::debug_profile({}), seccomp::default_profile({}),
                              seccomp::compute_profile({}), seccomp::strict_profile({})}) {
    std::set<std::string> decided;
    for (const seccomp::Rule& rule : profile.rules) {
      for (const std::string& call : rule.calls) {
        expect_true(!decided.contains(call), call + " is decided once");
        if (rule.conditions.empty()) decided.insert(call);
      }
    }
  }
  Target granted{.capabilities = UINT64_MAX};
  for (const auto& profile : {seccomp::debug_profile(granted), seccomp::compute_profile({})}) {
    for (const seccomp::Rule& rule : profile.rules) {
      for (const std::string& call : rule.calls) expect_true(seccomp::is_call(call), call);
    }
  }
}

Test(builtin, the_filters_stay_short) {
  for (const char* name : {"debug", "default", "compute", "strict"}) {
    on_each_machine(name, [](const Filter& filter, uint32_t) {
      expect_true(filter.program.size() < 180, std::to_string(filter.program.size()));
    });
  }
}

Test(builtin, another_abi_gets_the_kill_action) {
  for (const char* name : {"debug", "default", "compute", "strict"}) {
    Filter arm64 = builtin(name, {.machine = Machine::kArm64});
    expect_equal(decision(arm64, SCMP_ARCH_AARCH64, "getpid"), "allow");
    expect_equal(decision(arm64, SCMP_ARCH_ARM, "getpid"), "notify");
#ifdef __x86_64__
    expect_equal(decision(builtin(name), SCMP_ARCH_X86, "getpid"), "kill");
    if (kernel_offers_x86()) expect_equal(outcome(builtin(name), x86_getpid), "killed");
    auto x32_getpid = [] { return syscall(__X32_SYSCALL_BIT | SYS_getpid); };
    auto in_a_thread = [&] {
      std::thread(x32_getpid).join();
      return 0;
    };
    expect_equal(outcome(builtin(name), in_a_thread), "killed");
    expect_equal(notified_call(builtin(name, {}), x32_getpid), "getpid (x32)");
#endif
  }
}

// A peer may ask for a narrower profile, so that one must not open anything.
Test(builtin, each_profile_allows_all_that_the_narrower_ones_do) {
  const uint64_t values[] = {0,         1, 2, 15, 16, 0x541b, TIOCSTI, CLONE_THREAD, CLONE_NEWUSER,
                             0xffffffff};
  const char* names[] = {"strict", "compute", "default", "debug"};
  for (size_t i = 1; i < std::size(names); ++i) {
    Filter narrower = builtin(names[i - 1]);
    Filter wider = builtin(names[i]);
    uint32_t native = seccomp_arch_native();
    for (uint32_t call = 0; call < 512; ++call) {
      for (uint64_t first : values) {
        for (uint64_t second : values) {
          if (decision(narrower, native, call, {first, second}) != "allow") continue;
          expect_true(decision(wider, native, call, {first, second}) == "allow",
                      fmt::format("{} allows call {} ({}, {})", names[i], call, first, second));
        }
      }
    }
  }
}

Test(debug_profile, adds_only_tracing_to_the_default) {
  Filter debug = builtin("debug");
  Filter usual = builtin("default");
  uint32_t native = seccomp_arch_native();
  std::set<uint32_t> added;
  for (uint32_t call = 0; call < 512; ++call) {
    if (decision(debug, native, call) != decision(usual, native, call)) added.insert(call);
  }
  expect_true(added == std::set<uint32_t>{SYS_ptrace, SYS_process_vm_readv, SYS_process_vm_writev,
                                          SYS_kcmp},
              "the calls that differ");
  expect_equal(outcome(debug, SYS_personality, {ADDR_NO_RANDOMIZE}), "ok");
  expect_equal(outcome(debug, SYS_personality, {READ_IMPLIES_EXEC}), "EPERM");
}

Test(compute_profile, what_stays_inside_the_process_works) {
  expect_equal(output(builtin("compute"), {kPython, "-c", R"(
import asyncio, ctypes, mmap, os, pandas, signal, uuid
libc = ctypes.CDLL(None)
signal.signal(signal.SIGUSR1, lambda *_: print("queued"))
print(libc.sigqueue(os.getpid(), signal.SIGUSR1, 0), libc.mlock(b"x", 1), os.nice(0) < 20)
print(asyncio.run(asyncio.to_thread(abs, -1)), os.write(os.memfd_create("a"), b"ab"), uuid.uuid1().version)
)"}),
               "queued\n0 0 True\n1 2 1\n");
}

Test(compute_profile, sockets_and_new_processes_fail_and_a_way_out_kills) {
  Filter filter = builtin("compute");
  expect_equal(output(filter, {kPython, "-c", R"(
import errno, os, socket, subprocess
for attempt in (socket.socket, lambda: socket.socket(socket.AF_UNIX), os.fork,
                lambda: socket.socketpair(type=socket.SOCK_DGRAM), lambda: subprocess.run("true")):
    try: attempt()
    except OSError as error: print(errno.errorcode[error.errno])
)"}),
               "EACCES\nEACCES\nEPERM\nEACCES\nEPERM\n");
  on_each_machine("compute", [](const Filter& each, uint32_t token) {
    expect_decisions(each, token, "unshare setns mount chroot ptrace init_module", "kill");
    expect_decisions(each, token, "connect bind", "EACCES");
    expect_decisions(each, token, "clone3 io_uring_setup bpf keyctl userfaultfd", "ENOSYS");
    expect_equal(decision(each, token, "clone", {CLONE_THREAD | CLONE_NEWNET}), "kill");
    expect_equal(decision(each, token, "ioctl", {0, TIOCSTI}), "ENOTTY");
  });
}

Test(default_profile, ordinary_programs_work) {
  TempDir dir;
  dir.write("a.cpp", "#include <stdio.h>\nint main() { puts(\"compiled\"); }\n");
  dir.write("A.java", R"(class A { public static void main(String[] a) throws Exception {
    new ProcessBuilder("echo", "java").inheritIO().start().waitFor(); } })");
  std::string script = dir.write("run.sh", R"sh(set -e; cd "$(dirname "$0")"
    make -s a && ./a
    mkfifo fifo; cp -a a b; tar cf - b | tar tf -
    java A.java
    node -e 'require("child_process").exec("echo node", (_, out) => process.stdout.write(out))'
  )sh");
  expect_equal(output(builtin("default"), {"/bin/bash", script}), "compiled\nb\njava\nnode\n");
}

Test(default_profile, python_has_processes_numpy_sqlite_sockets_and_terminals) {
  expect_equal(output(builtin("default"), {kPython, "-c", R"(
import multiprocessing, numpy, os, socket, sqlite3
with multiprocessing.Pool(2) as pool:
    print(pool.map(abs, [-1, -2]))
print((numpy.ones((200, 200)) @ numpy.ones(200))[0])
print(sqlite3.connect("").execute("select 7").fetchone())
server = socket.create_server(("127.0.0.1", 0))
socket.create_connection(server.getsockname()).send(b"hi")
print(server.accept()[0].recv(2), socket.if_nameindex()[0], os.isatty(os.openpty()[1]))
)"}),
               "[1, 2]\n200.0\n(7,)\nb'hi' (1, 'lo') True\n");
}

Test(default_profile, a_spare_can_finish_its_steps) {
  on_each_machine("default", [](const Filter& filter, uint32_t token) {
    expect_decisions(filter, token,
                     "recvmsg sendmsg dup3 close_range fchown fchmod prlimit64 setpriority "
                     "ioprio_set setgroups setresuid setresgid capset capget prctl chdir setsid "
                     "seccomp landlock_create_ruleset landlock_add_rule landlock_restrict_self",
                     "allow");
  });
}

Test(default_profile, dangerous_calls_are_refused) {
  on_each_machine("default", [](const Filter& filter, uint32_t token) {
    expect_decisions(filter, token,
                     "unshare setns mount umount2 pivot_root chroot fsopen move_mount open_tree "
                     "keyctl add_key request_key bpf ptrace process_vm_readv process_vm_writev "
                     "pidfd_getfd perf_event_open userfaultfd init_module finit_module kexec_load "
                     "reboot open_by_handle_at settimeofday syslog",
                     "EPERM");
    expect_decisions(filter, token, "clone3 io_uring_setup io_uring_enter memfd_secret", "ENOSYS");
    for (uint32_t unknown : {400U, 472U, 1000U, UINT32_MAX}) {
      expect_equal(decision(filter, token, unknown), "ENOSYS");
    }
  });
}

Test(default_profile, no_namespace_can_be_made) {
  Filter filter = builtin("default");
  for (uint64_t flag : {CLONE_NEWNS, CLONE_NEWCGROUP, CLONE_NEWUTS, CLONE_NEWIPC, CLONE_NEWUSER,
                        CLONE_NEWPID, CLONE_NEWNET}) {
    expect_equal(outcome(filter, SYS_clone, {flag | SIGCHLD}), "EPERM");
    expect_equal(outcome(filter, SYS_clone, {flag | SIGCHLD | kUpperHalf}), "EPERM");
    expect_equal(outcome(filter, SYS_unshare, {flag}), "EPERM");
  }
  expect_equal(outcome(filter, SYS_clone, {SIGCHLD}), "ok");
  expect_equal(outcome(filter, SYS_clone3), "ENOSYS");
}

Test(default_profile, only_four_socket_families_exist_whatever_the_upper_half_holds) {
  Filter filter = builtin("default");
  for (uint64_t upper : {uint64_t{0}, kUpperHalf}) {
    expect_equal(outcome(filter, SYS_socket, {upper | AF_UNIX, SOCK_STREAM}), "ok");
    expect_equal(outcome(filter, SYS_socket, {upper | AF_INET, SOCK_DGRAM}), "ok");
    expect_equal(outcome(filter, SYS_socket, {AF_NETLINK, SOCK_RAW, upper | NETLINK_ROUTE}), "ok");
    expect_equal(outcome(filter, SYS_socket, {AF_NETLINK, SOCK_RAW, upper | NETLINK_GENERIC}),
                 "EAFNOSUPPORT");
    expect_equal(outcome(filter, SYS_socket, {upper | AF_PACKET, SOCK_RAW}), "EAFNOSUPPORT");
    for (uint64_t family = 0; family < 64; ++family) {
      bool usual = std::set<uint64_t>{AF_UNIX, AF_INET, AF_INET6, AF_NETLINK}.contains(family);
      uint32_t native = seccomp_arch_native();
      expect_equal(decision(filter, native, "socket", {upper | family}) == "allow", usual);
      expect_equal(decision(filter, native, "socketpair", {upper | family}) == "allow",
                   family == AF_UNIX);
    }
  }
}

Test(default_profile, nothing_can_be_typed_into_a_terminal) {
  int master = -1;
  int slave = -1;
  must(check(openpty(&master, &slave, nullptr, nullptr, nullptr), "openpty"));
  Filter filter = builtin("default");
  winsize data{};
  auto request = [&](uint64_t code) {
    return outcome(filter, [&] { return syscall(SYS_ioctl, slave, code, &data); });
  };
  for (uint64_t code : {TIOCSTI, TIOCLINUX, TIOCSETD}) {
    expect_equal(request(code), "EPERM");
    expect_equal(request(code | kUpperHalf), "EPERM");
  }
  expect_equal(request(TIOCGWINSZ), "ok");
}

Test(default_profile, only_harmless_personalities_can_be_set) {
  Filter filter = builtin("default");
  for (uint64_t harmless : {0UL, 0xffffffffUL, UINT64_MAX, uint64_t{UNAME26}}) {
    expect_equal(outcome(filter, SYS_personality, {harmless}), "ok");
  }
  for (uint64_t harmful : {ADDR_NO_RANDOMIZE, READ_IMPLIES_EXEC, MMAP_PAGE_ZERO}) {
    expect_equal(outcome(filter, SYS_personality, {harmful}), "EPERM");
  }
}

Test(default_profile, a_capability_opens_its_own_calls_and_no_others) {
  uint32_t native = seccomp_arch_native();
  Filter chroot = builtin("default", {.capabilities = 1ULL << CAP_SYS_CHROOT});
  expect_decisions(chroot, native, "chroot", "allow");
  expect_decisions(chroot, native, "settimeofday ptrace", "EPERM");

  Filter most = builtin("default", {.capabilities = ~(1ULL << CAP_SYS_ADMIN)});
  expect_decisions(most, native, "settimeofday ptrace bpf", "allow");
  expect_equal(decision(most, native, "socket", {AF_PACKET}), "allow");
  expect_decisions(most, native, "mount unshare setns fsopen keyctl open_by_handle_at", "EPERM");
  expect_equal(decision(most, native, "clone", {CLONE_NEWUSER}), "EPERM");

  Filter admin = builtin("default", {.capabilities = 1ULL << CAP_SYS_ADMIN});
  expect_decisions(admin, native, "mount unshare setns", "allow");
  expect_equal(decision(admin, native, "ioctl", {0, TIOCSTI}), "EPERM");
}

Test(strict_profile, cpp_programs_with_threads_run_and_may_abort) {
  TempDir dir;
  std::string source = dir.write("a.cpp", R"(
    #include <pthread.h>
    #include <stdio.h>
    int main() {
      pthread_t thread;
      pthread_create(&thread, 0, [](void*) -> void* {
        try { throw 42; } catch (int caught) { printf("%d\n", caught); }
        return 0;
      }, 0);
      pthread_join(thread, 0);
    })");
  expect_equal(output(builtin("default"), {"/usr/bin/g++", source, "-o", dir.path("a")}), "");
  expect_equal(output(builtin("strict"), {dir.path("a")}), "42\n");
  auto aborts = []() -> long { abort(); };
  expect_equal(outcome(builtin("strict"), aborts), "ABRT");
}

Test(strict_profile, coreutils_and_runtimes_run) {
  TempDir dir;
  Filter filter = builtin("strict");
  std::string file = dir.write("in", "b\na\n");
  expect_equal(output(filter, {"/bin/cat", file}), "b\na\n");
  expect_equal(output(filter, {"/usr/bin/sort", file}), "a\nb\n");
  expect_equal(output(filter, {"/bin/cp", "-p", file, dir.path("out")}), "");
  expect_equal(output(filter, {"/usr/bin/id", "-nu", "0"}), "root\n");
  expect_equal(output(filter, {"/bin/bash", "-c", "echo $((6 * 7))"}), "42\n");
  expect_equal(output(filter, {"/usr/bin/node", "-p", "6 * 7"}), "42\n");
}

Test(strict_profile, python_computes_with_threads_and_looks_up_its_user) {
  expect_equal(output(builtin("strict"), {kPython, "-c", R"(
import concurrent.futures, numpy, pwd, random, resource, shutil, tempfile
resource.setrlimit(resource.RLIMIT_STACK, resource.getrlimit(resource.RLIMIT_STACK))
with tempfile.TemporaryDirectory() as folder:
    shutil.copy2("/etc/passwd", folder)
with concurrent.futures.ThreadPoolExecutor() as pool:
    print(pool.submit(numpy.sum, [1, 2]).result(), pwd.getpwuid(0).pw_name)
)"}),
               "3 root\n");
}

Test(strict_profile, sockets_and_new_processes_kill) {
  Filter filter = builtin("strict");
  for (const char* code :
       {"socket.socket()", "socket.socket(socket.AF_UNIX)", "socket.socketpair()", "os.fork()",
        "os.system('true')", "subprocess.run('true')"}) {
    expect_equal(
        output(filter, {kPython, "-c", fmt::format("import os, socket, subprocess; {}", code)}),
        "killed");
  }
  on_each_machine("strict", [](const Filter& each, uint32_t token) {
    expect_decisions(each, token, "clone connect unshare mount ptrace setuid seccomp", "kill");
    expect_equal(decision(each, token, "clone", {CLONE_THREAD | CLONE_NEWNET}), "kill");
    expect_equal(decision(each, token, "ioctl", {0, TIOCSTI | kUpperHalf}), "ENOTTY");
    expect_equal(decision(each, token, 1000), "kill");
  });
}

Test(builtin, a_filter_that_notifies_refuses_a_second_listener) {
  std::string open = R"({"defaultAction": "SCMP_ACT_ALLOW",
                         "syscalls": [{"names": ["ptrace"], "action": "SCMP_ACT_KILL"}]})";
  for (const Filter& filter : {builtin("default", {}), must(compile_text(open, {}))}) {
    auto with_flags = [&](uint64_t flags) {
      return decision(filter, seccomp_arch_native(), "seccomp", {SECCOMP_SET_MODE_FILTER, flags});
    };
    expect_equal(with_flags(SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_LOG), "EBUSY");
    expect_equal(with_flags(SECCOMP_FILTER_FLAG_LOG), "allow");
  }
}

Test(strict_profile, the_listener_learns_which_call_it_was) {
  Filter filter = builtin("strict", {});
  expect_true(filter.notifies && !builtin("strict").notifies, "only kNotify notifies");
  expect_equal(notified_call(filter, [] { return socket(AF_INET, SOCK_STREAM, 0); }), "socket");
  expect_equal(notified_call(filter, [] { return syscall(999); }), "999");
  expect_equal(notified_call(filter, getppid), "nothing");
}

}  // namespace brood::test
