// The end of a job. Finalizing the interpreter would write to every preloaded page, and take many
// times longer than most jobs. So this takes the same steps, in the same order, for what the job
// made, and leaves the rest to the kernel. Where that might lose anything, it finalizes after all.
#pragma once

#include "shim/kinds/python/object.h"
#include "shim/kinds/python/run.h"

namespace brood::python {

struct Inheritance {
  PyObject* gc = nullptr;          // the module; everything preloaded is frozen
  PyObject* preloaded = nullptr;   // the set of names in sys.modules that are not the job's
  PyObject* last_words = nullptr;  // finalizes the few preloaded objects that need it, or is None
};

// After preloading. The C exit handlers registered so far mostly free memory, page by page.
void prepare_quick_exit();

// Takes those steps of `finish` that leave no mark, for the sake of the pages that they touch.
void rehearse_finish(const Inheritance& inheritance);

[[noreturn]] void finish(Ending ending, const Inheritance& inheritance);

}  // namespace brood::python
