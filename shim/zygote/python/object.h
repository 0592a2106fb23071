// CPython's stable ABI, and an owner for its references.
#pragma once

#include <Python.h>

#include <cstdlib>
#include <cstring>
#include <memory>

namespace brood::python {

struct Release {
  void operator()(PyObject* object) const { Py_DecRef(object); }
};

// Null means that an exception is set.
using Object = std::unique_ptr<PyObject, Release>;

// The interpreter caches lookups by the name's address. A new string would miss, and take the place
// of a preloaded one, which copies two pages.
inline Object attribute(PyObject* object, const char* name) {
  Object interned(PyUnicode_InternFromString(name));
  return Object(interned ? PyObject_GetAttr(object, interned.get()) : nullptr);
}

template <class... Arguments>
Object call_method(PyObject* object, const char* name, Arguments*... arguments) {
  Object method = attribute(object, name);
  return Object(method ? PyObject_CallFunctionObjArgs(method.get(), arguments..., nullptr)
                       : nullptr);
}

// Whether the interpreter that runs is this Python 3.x or a later one.
inline bool is_at_least(int minor_version) {
  static const long kRunning = strtol(Py_GetVersion() + strlen("3."), nullptr, 10);
  return kRunning >= minor_version;
}

// Borrowed. Null, with no exception, unless the module has been imported.
inline PyObject* loaded_module(const char* name) {
  PyObject* module = PyDict_GetItemString(PyImport_GetModuleDict(), name);
  return module == Py_None ? nullptr : module;
}

}  // namespace brood::python
