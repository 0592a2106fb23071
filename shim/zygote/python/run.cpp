#include "shim/zygote/python/run.h"

#include <cstdio>

// Not in the stable ABI, because of the FILE, but the same in every CPython 3. A file is decoded
// and its errors are worded differently from a string's, so nothing else will do.
extern "C" PyObject* PyRun_FileExFlags(  // NOLINT(readability-identifier-naming)
    FILE* file, const char* name, int start, PyObject* globals, PyObject* locals, int close,
    void* flags);

namespace brood::python {
namespace {

// Keeps the call of an extension function from counting against the job's recursion limit.
struct Uncounted {
  Uncounted() { Py_LeaveRecursiveCall(); }
  Uncounted(const Uncounted&) = delete;
  ~Uncounted() { Py_EnterRecursiveCall(""); }
};

// The pending exception, put aside.
struct Raised {
  Raised() { PyErr_Fetch(&type, &value, &traceback); }
  void restore() const { PyErr_Restore(type, value, traceback); }

  PyObject* type = nullptr;
  PyObject* value = nullptr;
  PyObject* traceback = nullptr;
};

// The namespace in which run_file has set __file__, which lasts until any error has been shown.
PyObject* file_namespace = nullptr;

void flush_quietly() {
  Raised raised;
  for (const char* name : {"stderr", "stdout"}) {
    PyObject* stream = PySys_GetObject(name);
    if (stream != nullptr && !call_method(stream, "flush")) PyErr_Clear();
  }
  raised.restore();
}

int status_of_system_exit() {
  Raised raised;
  PyErr_NormalizeException(&raised.type, &raised.value, &raised.traceback);
  Object type(raised.type);
  Object error(raised.value);
  Object traceback(raised.traceback);
  fflush(stdout);
  Object code = attribute(error.get(), "code");
  PyErr_Clear();
  if (!code) code = std::move(error);
  if (code.get() == Py_None) return 0;
  if (PyLong_Check(code.get())) return static_cast<int>(PyLong_AsLong(code.get()));

  PyObject* stream = PySys_GetObject("stderr");
  if (stream != nullptr && stream != Py_None) {
    PyFile_WriteObject(code.get(), stream, 1);  // as str(), not repr()
  } else if (Object text{PyObject_Str(code.get())}) {
    PySys_FormatStderr("%U", text.get());
  }
  PyErr_Clear();
  PySys_WriteStderr("\n");
  return 1;
}

}  // namespace

Ending run(Object call) {
  Object result;
  if (call) {
    result.reset(
        PyObject_CallObject(PyTuple_GetItem(call.get(), 0), PyTuple_GetItem(call.get(), 1)));
  }
  Ending ending;
  if (!result && PyErr_ExceptionMatches(PyExc_SystemExit) != 0) {
    ending.status = status_of_system_exit();
  } else {
    if (!result) {
      bool interrupted = is_at_least(14) ? PyErr_ExceptionMatches(PyExc_KeyboardInterrupt) != 0
                                         : PyErr_Occurred() == PyExc_KeyboardInterrupt;
      ending = {.status = 1, .interrupted = interrupted};
      PyErr_Print();
    }
    if (file_namespace != nullptr) {
      for (const char* name : {"__file__", "__cached__"}) {
        if (PyDict_DelItemString(file_namespace, name) != 0) PyErr_Clear();
      }
    }
  }
  PyErr_Clear();
  return ending;
}

PyObject* run_code(PyObject* /*module*/, PyObject* arguments) {
  PyObject* code = nullptr;
  PyObject* names = nullptr;
  if (PyArg_ParseTuple(arguments, "OO!", &code, &PyDict_Type, &names) == 0) return nullptr;
  Uncounted uncounted;
  return PyEval_EvalCode(code, names, names);
}

PyObject* run_file(PyObject* /*module*/, PyObject* arguments) {
  int descriptor = 0;
  PyObject* name = nullptr;
  PyObject* names = nullptr;
  if (PyArg_ParseTuple(arguments, "iUO!", &descriptor, &name, &PyDict_Type, &names) == 0) {
    return nullptr;
  }
  Object encoded(PyUnicode_EncodeFSDefault(name));
  if (!encoded || PyDict_SetItemString(names, "__file__", name) != 0) return nullptr;
  if (!is_at_least(15) && PyDict_SetItemString(names, "__cached__", Py_None) != 0) return nullptr;
  file_namespace = names;
  FILE* file = descriptor == 0 ? stdin : fdopen(descriptor, "rb");
  if (file == nullptr) return PyErr_SetFromErrno(PyExc_OSError);
  Uncounted uncounted;
  PyObject* result = PyRun_FileExFlags(file, PyBytes_AsString(encoded.get()), Py_file_input, names,
                                       names, file == stdin ? 0 : 1, nullptr);
  flush_quietly();
  return result;
}

PyObject* throw_error(PyObject* /*module*/, PyObject* error) {
  PyErr_SetObject(reinterpret_cast<PyObject*>(Py_TYPE(error)), error);
  return nullptr;
}

}  // namespace brood::python
