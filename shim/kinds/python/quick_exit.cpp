#include "shim/kinds/python/quick_exit.h"

#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <span>

namespace brood::python {
namespace {

using Destructor = void (*)();

// The loader lists libraries in the order of their loading.
const link_map* last_preloaded = nullptr;

std::span<const Destructor> destructors_of(const link_map& library) {
  ElfW(Addr) address = 0;
  size_t bytes = 0;
  for (const ElfW(Dyn)* entry = library.l_ld; entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == DT_FINI_ARRAY) address = library.l_addr + entry->d_un.d_ptr;
    if (entry->d_tag == DT_FINI_ARRAYSZ) bytes = entry->d_un.d_val;
  }
  return {reinterpret_cast<const Destructor*>(address), bytes / sizeof(Destructor)};
}

// Handlers run in reverse order, so a job's own have come before this one.
void exit_now(int status, void* /*unused*/) {
  // A library is loaded before those that it needs, which is also the order for destructors.
  for (const link_map* library = last_preloaded; (library = library->l_next) != nullptr;) {
    std::span<const Destructor> destructors = destructors_of(*library);
    for (size_t i = destructors.size(); i-- > 0;) destructors[i]();
  }
  fflush(nullptr);
  _exit(status);
}

}  // namespace

void prepare_quick_exit() {
  last_preloaded = _r_debug.r_map;
  while (last_preloaded->l_next != nullptr) last_preloaded = last_preloaded->l_next;
  // Held open, so that a job's dlclose cannot take it out of the list.
  dlopen(last_preloaded->l_name, RTLD_LAZY | RTLD_NOLOAD);
  on_exit(exit_now, nullptr);
}

}  // namespace brood::python
