#include "shim/zygote/native/exit_pages.h"

#include <cxxabi.h>
#include <gnu/lib-names.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <span>
#include <string_view>

namespace brood {

ExitPages ExitPages::find() {
  ExitPages pages;
  dl_iterate_phdr(
      [](dl_phdr_info* library, size_t /*size*/, void* into) {
        auto& found = *static_cast<ExitPages*>(into);
        // This program's own pages are in use already, and the others have no destructors.
        std::string_view name = library->dlpi_name;
        if (!name.starts_with('/') || name.ends_with(LIBC_SO) || name.ends_with(LD_SO)) return 0;
        for (const ElfW(Phdr) & segment : std::span(library->dlpi_phdr, library->dlpi_phnum)) {
          if (segment.p_type != PT_LOAD) continue;
          uintptr_t start = library->dlpi_addr + segment.p_vaddr;
          // The C runtime's files put a destructor first in the code, and its flag first in .bss.
          if ((segment.p_flags & PF_X) != 0) {
            found.add(start, 1, MADV_POPULATE_READ);
          } else if ((segment.p_flags & PF_W) != 0) {
            found.add(start + segment.p_filesz, 1, MADV_POPULATE_WRITE);
          }
        }
        return 0;
      },
      &pages);
  constexpr uintptr_t kRecordBytes = 1024;  // a link_map, with the members that its header hides
  for (const link_map* record = _r_debug.r_map; record != nullptr; record = record->l_next) {
    pages.add(reinterpret_cast<uintptr_t>(record), kRecordBytes, MADV_POPULATE_WRITE);
  }
  return pages;
}

void ExitPages::add(uintptr_t start, uintptr_t size, int advice) {
  auto page = static_cast<uintptr_t>(getpagesize());
  Range range{start / page * page, (start + size + page - 1) / page * page, advice};
  if (std::ranges::find(ranges_, range) == ranges_.end()) ranges_.push_back(range);
}

void ExitPages::populate() const {
  for (const Range& range : ranges_) {
    madvise(reinterpret_cast<void*>(range.start), range.end - range.start, range.advice);
  }
  // What each library's destructor calls, here for one that has registered nothing.
  static char no_library;
  abi::__cxa_finalize(&no_library);
}

}  // namespace brood
