// A job pays for each preloaded page that it writes to, by a fault and a copy.
#pragma once

namespace brood::python {

// Uses up the free blocks that lie scattered among preloaded objects, for good. A job's own objects
// then share a few new pages.
void fill_heap_gaps();

}  // namespace brood::python
