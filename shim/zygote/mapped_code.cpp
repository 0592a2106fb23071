#include "shim/zygote/mapped_code.h"

#include <gnu/lib-names.h>
#include <link.h>
#include <unistd.h>

#include <algorithm>
#include <span>
#include <string_view>
#include <tuple>

#include "base/files.h"

namespace brood::zygote {
namespace {

// A preloaded library is left out: it may be large, and a job pays for each page as it exits.
bool is_run_by_spares(const dl_phdr_info& object) {
  std::string_view name = object.dlpi_name;
  uintptr_t here = reinterpret_cast<uintptr_t>(&is_run_by_spares) - object.dlpi_addr;
  auto holds_this = [here](const ElfW(Phdr) & segment) {
    return segment.p_type == PT_LOAD && here - segment.p_vaddr < segment.p_memsz;
  };
  return name.ends_with(LIBC_SO) || name.ends_with(LD_SO) ||
         std::ranges::any_of(std::span(object.dlpi_phdr, object.dlpi_phnum), holds_this);
}

int rewrite_segments(dl_phdr_info* object, size_t /*size*/, void* memory) {
  if (!is_run_by_spares(*object)) return 0;
  for (const ElfW(Phdr) & segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
    if (segment.p_type != PT_LOAD || (segment.p_flags & PF_W) != 0) continue;
    uintptr_t start = object->dlpi_addr + segment.p_vaddr;
    std::ignore = pwrite(static_cast<Fd*>(memory)->get(), reinterpret_cast<const void*>(start), 1,
                         static_cast<off_t>(start));
  }
  return 0;
}

}  // namespace

void keep_code_mapped_in_forks() {
  if (Result<Fd> memory = open_file("/proc/self/mem", O_WRONLY)) {
    dl_iterate_phdr(rewrite_segments, &*memory);
  }
}

}  // namespace brood::zygote
