// The end of a job. Finalizing the interpreter would write to every preloaded page, and take many
// times longer than most jobs. So this takes the same steps, in the same order, for what the job
// made, and leaves the rest to the kernel.
#pragma once

#include <bitset>

#include "shim/zygote/python/object.h"
#include "shim/zygote/python/run.h"

namespace brood::python {

// Which of the first few from 3 up are open.
using Descriptors = std::bitset<64>;
Descriptors open_descriptors();

struct Inheritance {
  PyObject* gc = nullptr;          // the module; everything preloaded is frozen
  PyObject* preloaded = nullptr;   // the set of names in sys.modules that are not the job's
  PyObject* last_words = nullptr;  // finalizes the few preloaded objects that need it, or is None
  PyObject* survivors = nullptr;   // see brood_python/survivors.py

  // As the job started. A fork goes on counting the threads that it has lost.
  long threads = 0;
  Descriptors descriptors;
  bool lacks_threads = false;
};

void note_job_start(Inheritance& inheritance);

// Takes those steps of `finish` that leave no mark, for the sake of the pages that they touch.
void rehearse_finish(const Inheritance& inheritance);

[[noreturn]] void finish(Ending ending, const Inheritance& inheritance);

// For Python: runs an object's __del__, or its type's own finalizer, unless that has run.
PyObject* finalize_object(PyObject* module, PyObject* object);
// For Python: those of all modules' globals that are an extension's objects, and that the collector
// does not know. It writes to no other object.
PyObject* untracked_globals(PyObject* module, PyObject* none);

}  // namespace brood::python
