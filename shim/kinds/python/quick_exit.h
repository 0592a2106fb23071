// Has exit() run the handlers and destructors of a job's own libraries, and not those of preloaded
// ones. Those mostly free memory, page by page, and some wait for a thread that was left behind.
#pragma once

namespace brood::python {

// Call it after preloading.
void prepare_quick_exit();

}  // namespace brood::python
