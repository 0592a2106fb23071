#include "shim/sandbox/canary.h"

#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/random.h>

#include <cstring>
#include <span>

#include "base/files.h"
#include "base/text.h"

extern "C" void* __libc_stack_end;
#if defined(__aarch64__)
extern "C" uintptr_t __stack_chk_guard;
#endif

namespace brood::sandbox {
namespace {

uintptr_t* canary_address() {
#if defined(__aarch64__)
  return &__stack_chk_guard;
#else
  return static_cast<uintptr_t*>(__builtin_thread_pointer()) + 5;  // %fs:0x28
#endif
}

void* page_of(void* address) {
  return reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(address) &
                                 -static_cast<uintptr_t>(getpagesize()));
}

// Also false if it is no longer mapped.
bool is_in_memory(void* address) {
  unsigned char state = 0;
  return mincore(page_of(address), 1, &state) == 0 && (state & 1) != 0;
}

// Any word that equals the old canary, 56 random bits, is a frame's copy of it.
__attribute__((noinline, no_stack_protector, no_sanitize("address"))) void swap_canary(
    volatile uintptr_t* canary, uintptr_t fresh) {
  uintptr_t old = *canary;
  auto* word = static_cast<volatile uintptr_t*>(__builtin_frame_address(0));
  for (; word < __libc_stack_end; ++word) {
    if (*word == old) *word = fresh;
  }
  *canary = fresh;
}

// Allocators reserve far more than they use, and reading would make page tables for all of it.
void search_mapping(uintptr_t start, uintptr_t end, CanaryCopies& copies) {
  size_t page = getpagesize();
  std::vector<unsigned char> states((end - start) / page);
  if (mincore(reinterpret_cast<void*>(start), end - start, states.data()) != 0) return;
  uintptr_t* canary = canary_address();
  for (size_t i = 0; i < states.size(); ++i) {
    if ((states[i] & 1) == 0) continue;
    std::span words(reinterpret_cast<uintptr_t*>(start + i * page), page / sizeof(uintptr_t));
    for (uintptr_t& word : words) {
      if (word == *canary && &word != canary) copies.push_back(&word);
    }
  }
}

}  // namespace

Result<CanaryCopies> find_canary_copies() {
  CanaryCopies copies;
  std::string maps = TRY(read_file("/proc/self/maps", 1 << 30));
  for (std::string_view line : split(maps, '\n')) {
    // "55d0c000-55d0d000 rw-p 00000000 00:00 0   [heap]", where the last number is an inode
    std::vector<std::string_view> fields = split(line, ' ');
    if (fields.size() < 5 || fields[1] != "rw-p" || fields[4] != "0") continue;
    if (fields.back() == "[stack]") continue;
    std::vector<std::string_view> ends = split(fields[0], '-');
    search_mapping(to_number<uintptr_t>(ends.front(), 16).value_or(0),
                   to_number<uintptr_t>(ends.back(), 16).value_or(0), copies);
  }
  return copies;
}

Result<> renew_stack_canary(const CanaryCopies& elsewhere) {
  // libc made the canary from these 16 bytes, so they go too.
  auto* seed = reinterpret_cast<uintptr_t*>(getauxval(AT_RANDOM));
  TRY(check(getrandom(seed, 16, 0), "get random bytes"));
  uintptr_t fresh = 0;
  std::memcpy(&fresh, seed, sizeof fresh);
  fresh &= ~uintptr_t{0xFF};  // as in libc: a first byte of 0 stops string functions
  uintptr_t* canary = canary_address();
  for (uintptr_t* copy : elsewhere) {
    if (is_in_memory(copy) && *copy == *canary) *copy = fresh;
  }
#if defined(__aarch64__)
  TRY(check(mprotect(page_of(canary), 1, PROT_READ | PROT_WRITE), "unprotect the canary"));
  swap_canary(canary, fresh);
  TRY(check(mprotect(page_of(canary), 1, PROT_READ), "protect the canary"));
#else
  swap_canary(canary, fresh);
#endif
  return {};
}

}  // namespace brood::sandbox
