// Calls through the 32-bit ABI, which Debian's kernel has and some hosts' do not.

#include "tests/support/site.h"

namespace brood::test {
namespace {

// Runs `mov eax, 20; int 0x80; ret`, which is the getpid of i386.
constexpr const char* kGetPid32 = R"(
import ctypes, mmap
page = mmap.mmap(-1, 4096, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
page.write(bytes.fromhex('b814000000 cd80 c3'))
print(ctypes.CFUNCTYPE(ctypes.c_int)(ctypes.addressof(ctypes.c_char.from_buffer(page)))() > 0)
)";

Test(abi, a_32_bit_call_ends_its_job_and_no_other) {
  expect_equal(Command({kPython, "-c", kGetPid32}).finish().out, "True\n");
  Site site;
  site.serve();
  Command neighbour = site.start({"sh", "-c", "echo up; read line; echo unharmed"});
  neighbour.read_line();
  for (const char* profile : {"default", "strict"}) {
    Job job = site.python(kGetPid32, {"--seccomp", profile});
    job.ends("seccomp", 159);
    expect_contains(job.report.text("syscall"), "getpid");
    expect_equal(job.out, "");
  }
  expect_equal(neighbour.finish("\n").out, "unharmed\n");
}

}  // namespace
}  // namespace brood::test
