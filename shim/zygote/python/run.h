// Runs a job's code, and turns its ending into an exit status, as CPython's main function does.
#pragma once

#include "shim/zygote/python/object.h"

namespace brood::python {

struct Ending {
  int status = 0;
  bool interrupted = false;  // by a KeyboardInterrupt, so the process is to die of SIGINT
};

// `call` is a pair of a function and its arguments, or null if making that pair raised.
Ending run(Object call);

// Functions of the extension, for such a pair.
PyObject* run_code(PyObject* module, PyObject* arguments);
PyObject* run_file(PyObject* module, PyObject* arguments);
PyObject* throw_error(PyObject* module, PyObject* error);

}  // namespace brood::python
