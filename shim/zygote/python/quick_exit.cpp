#include "shim/zygote/python/quick_exit.h"

#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <vector>

namespace brood::python {
namespace {

using Destructor = void (*)();
using Libraries = std::vector<const link_map*>;

// The loader lists libraries in the order of their loading.
const link_map* last_preloaded = nullptr;
bool exits_quickly = false;

std::vector<uintptr_t> values_of(const link_map& library, int tag) {
  std::vector<uintptr_t> values;
  for (const ElfW(Dyn)* entry = library.l_ld; entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == tag) values.push_back(entry->d_un.d_val);
  }
  return values;
}

// The loader has added the library's base to some addresses, and not to others.
template <class T>
const T* address_of(const link_map& library, int tag) {
  for (uintptr_t address : values_of(library, tag)) {
    return reinterpret_cast<const T*>(address < library.l_addr ? library.l_addr + address
                                                               : address);
  }
  return nullptr;
}

// Adds `library` to `order`, after all that it needs.
void add_with_needs(const link_map* library, Libraries& seen, Libraries& order) {
  if (library == nullptr || std::ranges::count(seen, library) != 0) return;
  seen.push_back(library);
  for (uintptr_t name : values_of(*library, DT_NEEDED)) {
    void* needed = dlopen(address_of<char>(*library, DT_STRTAB) + name, RTLD_LAZY | RTLD_NOLOAD);
    add_with_needs(static_cast<const link_map*>(needed), seen, order);  // which a handle is
  }
  order.push_back(library);
}

// One of them runs the library's exit handlers.
void run_destructors(const link_map& library) {
  for (size_t bytes : values_of(library, DT_FINI_ARRAYSZ)) {
    const auto* destructors = address_of<Destructor>(library, DT_FINI_ARRAY);
    for (size_t i = bytes / sizeof(Destructor); i-- > 0;) destructors[i]();
  }
}

// Handlers run in reverse order, so a job's own have come before this one.
void on_exiting(int status, void* /*unused*/) {
  if (!exits_quickly) return;
  Libraries seen;
  Libraries order;
  for (const link_map* own = last_preloaded->l_next; own != nullptr; own = own->l_next) {
    add_with_needs(own, seen, order);
  }
  for (; !order.empty(); order.pop_back()) run_destructors(*order.back());
  fflush(nullptr);
  _exit(status);
}

}  // namespace

void prepare_quick_exit() {
  last_preloaded = _r_debug.r_map;
  while (last_preloaded->l_next != nullptr) last_preloaded = last_preloaded->l_next;
  // Held open, so that a job's dlclose cannot take it out of the list.
  dlopen(last_preloaded->l_name, RTLD_LAZY | RTLD_NOLOAD);
  on_exit(on_exiting, nullptr);
}

void set_quick_exit(bool is_quick) { exits_quickly = is_quick; }

}  // namespace brood::python
