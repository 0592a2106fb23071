#include "shim/sandbox/own_program.h"

#include <link.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/statvfs.h>

#include <array>
#include <span>

#include "base/files.h"
#include "shim/sandbox/inheritance.h"
#include "shim/sandbox/mounts.h"

namespace brood::sandbox {
namespace {

constexpr int kSeals = F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE;

// Whether this program runs from a view or a copy already. A read-only mount is not enough, since
// the host may make it writable later. But a file whose path is "/" is the root of a mount that is
// attached nowhere.
bool is_out_of_reach(int file) {
  struct statvfs mount {};
  std::array<char, 2> path{};
  if (fstatvfs(file, &mount) == 0 && (mount.f_flag & ST_RDONLY) != 0 &&
      readlink("/proc/self/exe", path.data(), path.size()) == 1) {
    return true;
  }
  int seals = fcntl(file, F_GET_SEALS);
  return seals >= 0 && (seals & kSeals) == kSeals;
}

// Replaces `size` bytes of memory by an anonymous copy. Nothing may write there meanwhile, and
// what a sanitizer keeps between variables is copied too.
__attribute__((no_sanitize("address"))) Result<> copy_in_place(char* start, size_t size) {
  void* copy = mmap(nullptr, size, PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
  if (copy == MAP_FAILED) return fail_errno("mmap");
  const auto* from = reinterpret_cast<const volatile uint64_t*>(start);
  for (size_t i = 0; i < size / sizeof *from; ++i) static_cast<uint64_t*>(copy)[i] = from[i];
  if (mremap(copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, start) == MAP_FAILED) {
    return fail_errno("mremap");
  }
  return {};
}

// Maps each segment of the running program again, with the same content at the same address, so
// that none refers to the file as it was executed. Only then does the kernel let go of that file.
Result<> remap_from(int file) {
  dl_phdr_info program{};
  dl_iterate_phdr(
      [](dl_phdr_info* first, size_t, void* into) {
        *static_cast<dl_phdr_info*>(into) = *first;
        return 1;
      },
      &program);
  uintptr_t page = getpagesize();
  for (const auto& segment : std::span(program.dlpi_phdr, program.dlpi_phnum)) {
    uintptr_t slack = segment.p_vaddr % page;
    auto* start = reinterpret_cast<char*>(program.dlpi_addr + segment.p_vaddr - slack);
    size_t size = (slack + segment.p_filesz + page - 1) / page * page;
    if (segment.p_type == PT_GNU_RELRO) {  // which follows the segment that it is part of
      TRY(check(mprotect(start, (slack + segment.p_memsz) / page * page, PROT_READ), "mprotect"));
    } else if (segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0) {
      TRY(copy_in_place(start, size));
    } else if (segment.p_type == PT_LOAD) {
      int access = PROT_READ | ((segment.p_flags & PF_X) != 0 ? PROT_EXEC : 0);
      auto offset = static_cast<off_t>(segment.p_offset - slack);
      if (mmap(start, size, access, MAP_PRIVATE | MAP_FIXED, file, offset) == MAP_FAILED) {
        return fail_errno("mmap");
      }
    }
  }
  return {};
}

// Has the effect of an exec of `file`, at a fraction of the cost. It needs a kernel with
// CONFIG_CHECKPOINT_RESTORE.
Result<> switch_to(int file) {
  // A mapping that failed at a fixed address could take the running code with it.
  struct statvfs mount {};
  TRY(check(fstatvfs(file, &mount), "fstatvfs"));
  if ((mount.f_flag & ST_NOEXEC) != 0) return fail_code(EACCES, "mmap");
  TRY(remap_from(file));
  return TRY(Invocation::read()).set_executable(file);
}

Result<Fd> sealed_copy(int file) {
  constexpr unsigned kFlags = MFD_CLOEXEC | MFD_ALLOW_SEALING;
  constexpr unsigned kExecutable = 0x10;  // MFD_EXEC, unknown before Linux 6.3
  int made = memfd_create("brood-oci", kFlags | kExecutable);
  Fd copy = TRY(own(made >= 0 ? made : memfd_create("brood-oci", kFlags), "make a memfd"));
  while (TRY(check(sendfile(copy.get(), file, nullptr, 1 << 30), "copy the runtime")) > 0) {
  }
  TRY(check(fcntl(copy.get(), F_ADD_SEALS, kSeals), "seal the runtime's copy"));
  return copy;
}

}  // namespace

Result<> run_from_read_only_binary(char* const* argv) {
  Fd file = TRY(open_file("/proc/self/exe", O_RDONLY));
  if (is_out_of_reach(file.get())) {
    prctl(PR_SET_NAME, "brood-oci");  // an exec by descriptor may have named it after the number
    return {};
  }
  // Once its descriptor is closed, this mount is in no namespace, so that nobody can make
  // it writable again. Only a caller who may not mount pays for a copy.
  Result<Fd> view = clone_tree(file.get(), "", MOUNT_ATTR_RDONLY);
  if (view) {
    Result<Fd> reopened = open_file(fmt::format("/proc/self/fd/{}", view->get()), O_RDONLY);
    if (reopened && switch_to(reopened->get())) return {};
  }
  Fd program = TRY(view ? std::move(view) : sealed_copy(file.get()));
  execveat(program.get(), "", argv, environ, AT_EMPTY_PATH);
  return fail_errno("run the runtime from a read-only view of itself");
}

}  // namespace brood::sandbox
