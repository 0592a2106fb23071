#include "shim/zygote/python/heap.h"

#include <malloc.h>
#include <unistd.h>

#include <cstdint>
#include <cstdlib>
#include <functional>

#include "shim/zygote/python/object.h"

namespace brood::python {
namespace {

constexpr size_t kAlignment = 16;
constexpr size_t kLargestObject = 512;  // beyond which CPython turns to malloc
constexpr size_t kLargestGap = 2048;
constexpr size_t kMostBytes = 4 << 20;  // of each size
// So many sizes in a row with no end to their gaps mean that the operator chose another allocator.
constexpr int kMostMisses = 3;

// The compiler removes a plain call of malloc whose block is never used.
void* (*const volatile kMalloc)(size_t) = malloc;

// An allocator hands out its gaps first. A long run of adjacent blocks means that none is left.
// False if none comes.
bool fill_gaps(void* (*allocate)(size_t), size_t size, size_t stride) {
  constexpr size_t kLongRun = 3000;
  uintptr_t expected = 0;
  for (size_t run = 0, total = 0; run < kLongRun; total += size) {
    if (total >= kMostBytes) return false;
    auto block = reinterpret_cast<uintptr_t>(allocate(size));
    run = block == expected ? run + stride : 0;
    expected = block + stride;
  }
  return true;
}

// Goes through the sizes of one allocator, which keeps `header` bytes before each block.
void fill_gaps_of_sizes(void* (*allocate)(size_t), size_t largest, size_t header) {
  int misses = 0;
  for (size_t stride = largest; stride > 2 * header && misses < kMostMisses; stride -= kAlignment) {
    misses = fill_gaps(allocate, stride - header, stride) ? 0 : misses + 1;
  }
}

// Left free, a large gap stays on a list, and malloc writes to its neighbours there as it sorts.
void fill_large_gaps() {
  constexpr size_t kMostInAll = 64 << 20;
  const char* unused = static_cast<char*>(sbrk(0)) - mallinfo2().keepcost;
  size_t total = 0;
  for (size_t size = 64 << 10; size > kLargestGap; size /= 2) {
    while ((total += size) < kMostInAll && std::less<const void*>()(kMalloc(size), unused)) {
    }
  }
}

}  // namespace

void fill_heap_gaps() {
  fill_gaps_of_sizes(PyObject_Malloc, kLargestObject, 0);
  // The largest first, since malloc would split them.
  fill_large_gaps();
  fill_gaps_of_sizes(kMalloc, kLargestGap, sizeof(size_t));
}

}  // namespace brood::python
