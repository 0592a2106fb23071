#include "shim/zygote/python/finish.h"

#include <dlfcn.h>
#include <poll.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "shim/zygote/python/quick_exit.h"

// Not in the stable ABI, but the same in every CPython 3.
extern "C" void PyObject_CallFinalizer(PyObject* object);  // NOLINT(readability-identifier-naming)

namespace brood::python {
namespace {

constexpr int kFlushFailed = 120;

void wait_for_threads() {
  PyObject* threading = loaded_module("threading");
  if (threading != nullptr && !call_method(threading, "_shutdown"))
    PyErr_WriteUnraisable(threading);
}

void run_exit_functions() {
  // It prints its handlers' errors, and in 3.9 raises the last one as well.
  PyObject* atexit = loaded_module("atexit");
  if (atexit != nullptr && !call_method(atexit, "_run_exitfuncs")) PyErr_Clear();
}

long count_threads() {
  PyObject* threads = loaded_module("_thread");
  Object count = threads != nullptr ? call_method(threads, "_count") : nullptr;
  long number = count ? PyLong_AsLong(count.get()) : -1;
  PyErr_Clear();
  return number;
}

// Leaves the exception set if it fails.
bool flush(const char* name) {
  PyObject* stream = PySys_GetObject(name);
  if (stream == nullptr || stream == Py_None) return true;
  Object closed = attribute(stream, "closed");
  bool is_closed = closed && PyObject_IsTrue(closed.get()) > 0;
  PyErr_Clear();
  return is_closed || call_method(stream, "flush");
}

bool flush_streams() {
  bool flushed = flush("stdout");
  if (!flushed) {
    using Report = void (*)(const char*, ...);
    if (auto report = reinterpret_cast<Report>(dlsym(RTLD_DEFAULT, "PyErr_FormatUnraisable"))) {
      // From 3.13 on.
      report("Exception ignored %s flushing sys.stdout", is_at_least(14) ? "while" : "on");
    } else {
      PyErr_WriteUnraisable(PySys_GetObject("stdout"));
    }
  }
  flushed = flush("stderr") && flushed;
  PyErr_Clear();
  return flushed;
}

void let_go_of_sys() {
  PySys_SetObject("is_finalizing", attribute(Py_True, "__bool__").get());
  for (const char* name : {"path", "argv", "last_exc", "last_type", "last_value", "last_traceback",
                           "path_hooks", "meta_path"}) {
    PySys_SetObject(name, Py_None);
  }
  PySys_SetObject("stdin", PySys_GetObject("__stdin__"));
  PySys_SetObject("stdout", PySys_GetObject("__stdout__"));
  PySys_SetObject("stderr", PySys_GetObject("__stderr__"));
  PyErr_Clear();
}

// They come last in sys.modules. Looking at every name would touch every page that holds one.
void drop_own_modules(PyObject* preloaded) {
  PyObject* modules = PyImport_GetModuleDict();
  std::vector<Object> names;
  if (Object backwards = call_method(modules, "__reversed__")) {
    while (Object name{PyIter_Next(backwards.get())}) {
      if (PySet_Contains(preloaded, name.get()) != 0) break;
      names.push_back(std::move(name));
    }
  }
  for (; !names.empty(); names.pop_back()) {
    if (PyDict_DelItem(modules, names.back().get()) != 0) PyErr_Clear();
  }
  PyErr_Clear();
}

void collect_own_objects(const Inheritance& inheritance) {
  drop_own_modules(inheritance.preloaded);
  if (!call_method(inheritance.gc, "collect")) PyErr_Clear();
}

bool has_finalizer(PyTypeObject* type) {
  if (PyType_GetSlot(type, Py_tp_finalize) != nullptr) return true;
  if (PyErr_Occurred() == nullptr) return false;
  PyErr_Clear();  // 3.9 does not tell for a built-in type
  return PyObject_HasAttrString(reinterpret_cast<PyObject*>(type), "__del__") != 0;
}

// Such an object is held by something preloaded.
bool has_unfinalized_objects(PyObject* gc) {
  Object objects = call_method(gc, "get_objects");
  PyErr_Clear();
  if (!objects) return true;
  PyTypeObject* harmless = nullptr;
  for (Py_ssize_t i = PyList_Size(objects.get()); i-- > 0;) {
    PyObject* object = PyList_GetItem(objects.get(), i);
    if (Py_TYPE(object) == harmless) continue;
    if (!has_finalizer(Py_TYPE(object))) {
      harmless = Py_TYPE(object);
    } else if (PyObject_GC_IsFinalized(object) == 0) {
      return true;
    }
  }
  return false;
}

bool is_plain_value(PyObject* value) {
  return PyUnicode_Check(value) || PyLong_Check(value) || PyTuple_Check(value) ||
         PyBytes_Check(value) || PyDict_Check(value) || PyType_Check(value) || value == Py_None ||
         Py_TYPE(value) == &PyFloat_Type;
}

[[noreturn]] void leave(Ending ending) {
  if (ending.interrupted) {
    signal(SIGINT, SIG_DFL);
    kill(getpid(), SIGINT);
    ending.status = 128 + SIGINT;
  }
  exit(ending.status);
}

bool has_own_files(const Inheritance& inheritance) {
  return (open_descriptors() & ~inheritance.descriptors).any();
}

void call_quietly(PyObject* function) {
  if (function != Py_None) Object(PyObject_CallNoArgs(function));
  PyErr_Clear();
}

[[noreturn]] void clean_up_and_leave(Ending ending, const Inheritance& inheritance) {
  // Besides collecting, this sorts owners before what they own, so a file is flushed, then closed.
  PyGC_Collect();
  let_go_of_sys();
  collect_own_objects(inheritance);
  // The sign of an extension's object that the collector cannot see.
  bool has_files = has_own_files(inheritance);
  if (has_files || has_unfinalized_objects(inheritance.gc)) {
    call_quietly(inheritance.last_words);  // which may yet write to a file of the job's
    if (!call_method(inheritance.survivors, "finalize", has_files ? Py_True : Py_False)) {
      PyErr_WriteUnraisable(inheritance.survivors);
    }
  }
  call_quietly(inheritance.last_words);
  for (const char* name : {"stdout", "stderr"}) {
    flush(name);
    PyErr_Clear();
  }
  // A file that is still open may be a preloaded C library's, which has yet to write it out.
  set_quick_exit(!has_files || !has_own_files(inheritance) || inheritance.lacks_threads);
  leave(ending);
}

// Only finalization can stop a daemon thread. It does that first, and next lets go of a few members
// of sys, of which ps2 is one. That is where this takes over again.
[[noreturn]] void stop_threads_and_leave(Ending ending, const Inheritance& inheritance) {
  struct Rest {
    Ending ending;
    const Inheritance& inheritance;
  } rest{ending, inheritance};
  if (!call_method(inheritance.survivors, "note_daemon_threads")) PyErr_Clear();
  Object hook(PyCapsule_New(&rest, nullptr, [](PyObject* capsule) {
    auto* found = static_cast<Rest*>(PyCapsule_GetPointer(capsule, nullptr));
    clean_up_and_leave(found->ending, found->inheritance);
  }));
  if (!hook || PySys_SetObject("ps2", hook.get()) != 0) PyErr_Clear();
  hook.reset();
  if (Py_FinalizeEx() < 0) ending.status = kFlushFailed;
  leave(ending);
}

}  // namespace

Descriptors open_descriptors() {
  std::array<pollfd, Descriptors().size()> files{};
  int next = STDERR_FILENO;
  for (pollfd& file : files) file.fd = ++next;
  // It fails if there are more than the job's limit on open files.
  size_t count = files.size();
  while (count > 0 && poll(files.data(), count, 0) < 0) count /= 2;
  Descriptors open;
  for (size_t i = 0; i < count; ++i) open[i] = files[i].revents != POLLNVAL;
  return open;
}

void note_job_start(Inheritance& inheritance) {
  inheritance.threads = count_threads();
  inheritance.descriptors = open_descriptors();
}

void rehearse_finish(const Inheritance& inheritance) {
  for (auto [module, function] :
       {std::pair("threading", "_shutdown"), {"atexit", "_run_exitfuncs"}}) {
    if (PyObject* loaded = loaded_module(module)) attribute(loaded, function);
    PyErr_Clear();
  }
  count_threads();
  flush_streams();
  PyGC_Collect();
  collect_own_objects(inheritance);
  has_unfinalized_objects(inheritance.gc);
  has_own_files(inheritance);
  set_quick_exit(false);
}

void finish(Ending ending, const Inheritance& inheritance) {
  wait_for_threads();
  run_exit_functions();
  bool flushed = flush_streams();
  if (!flushed) ending.status = kFlushFailed;
  if (count_threads() == inheritance.threads) clean_up_and_leave(ending, inheritance);
  if (!flushed) PySys_SetObject("stdout", Py_None);  // or the failure is reported again
  stop_threads_and_leave(ending, inheritance);
}

PyObject* finalize_object(PyObject* /*module*/, PyObject* object) {
  PyObject_CallFinalizer(object);
  return Py_BuildValue("");
}

PyObject* untracked_globals(PyObject* /*module*/, PyObject* /*none*/) {
  Object found(PyList_New(0));
  PyObject* module = nullptr;
  for (Py_ssize_t i = 0; found && PyDict_Next(PyImport_GetModuleDict(), &i, nullptr, &module);) {
    if (!PyModule_Check(module)) continue;
    PyObject* value = nullptr;
    for (Py_ssize_t j = 0; PyDict_Next(PyModule_GetDict(module), &j, nullptr, &value) != 0;) {
      if (PyObject_GC_IsTracked(value) != 0 || is_plain_value(value)) continue;
      if (PyList_Append(found.get(), value) != 0) return nullptr;
    }
  }
  return found.release();
}

}  // namespace brood::python
