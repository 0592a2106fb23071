// brood_python._native: the zygote library for the operator's interpreter, and the few things that
// Python code cannot do for itself. Loading it loads that library, which lowers the capabilities.

#include <brood/zygote.h>
#include <fcntl.h>
#include <semaphore.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <string>

#include "shim/zygote/python/finish.h"
#include "shim/zygote/python/heap.h"
#include "shim/zygote/python/object.h"
#include "shim/zygote/python/quick_exit.h"
#include "shim/zygote/python/run.h"
#include "shim/zygote/python/stack.h"

namespace brood::python {
namespace {

// What the fork hooks share. `zygote` is the object of brood_python/zygote.py.
struct Serving {
  PyObject* zygote = nullptr;
  Inheritance inheritance;
  int forks = 0;
  std::string cold_reason;
  PyThreadState* waiting = nullptr;  // between forks, other threads may have the interpreter
};

Object must(Object result) {
  if (result) return result;
  PyErr_Print();
  brood_zygote_fail("Brood's bootstrap failed in this interpreter; its output has the traceback");
}

Object list_of(const char* const* words) {
  Object list(PyList_New(0));
  for (; list && *words != nullptr; ++words) {
    Object word(PyUnicode_DecodeFSDefault(*words));
    if (!word || PyList_Append(list.get(), word.get()) != 0) return nullptr;
  }
  return list;
}

Object utf8_of(PyObject* text) {
  return Object(PyUnicode_AsEncodedString(text, "utf-8", "backslashreplace"));
}

void before_fork(void* context) {
  auto& serving = *static_cast<Serving*>(context);
  PyEval_RestoreThread(serving.waiting);
  must(call_method(serving.zygote, "before_hooks"));
  PyOS_BeforeFork();
  must(call_method(serving.zygote, "before_fork"));
}

void in_parent(void* context) {
  PyOS_AfterFork_Parent();
  auto& serving = *static_cast<Serving*>(context);
  // The first fork is a trial. By the end of the second, the zygote library has freed what its
  // checks needed.
  if (serving.forks < 2) fill_heap_gaps();
  serving.forks = std::min(serving.forks + 1, 2);
  serving.waiting = PyEval_SaveThread();
}

void in_spare(void* context) {
  auto& serving = *static_cast<Serving*>(context);
  PyOS_AfterFork_Child();
  must(call_method(serving.zygote, "in_spare"));
}

void warm_up(void* context) {
  auto& serving = *static_cast<Serving*>(context);
  for (const char* name : {"check_job", "in_job"}) must(attribute(serving.zygote, name));
  note_job_start(serving.inheritance);
  run(must(call_method(serving.zygote, "warm_up")));
  rehearse_finish(serving.inheritance);
  must(call_method(serving.zygote, "before_parking"));
}

const char* check_job(void* context, const brood_job* job) {
  auto& serving = *static_cast<Serving*>(context);
  note_job_start(serving.inheritance);
  Object words = list_of(job->argv);
  Object reason = words ? call_method(serving.zygote, "check_job", words.get()) : nullptr;
  // An exception is the job's own, and is shown later: that may import a module of the job's.
  if (!reason || reason.get() == Py_None) return nullptr;
  serving.cold_reason = PyBytes_AsString(must(utf8_of(reason.get())).get());
  return serving.cold_reason.c_str();
}

void reseed(void* context) {
  static_cast<Serving*>(context)->forks = 2;  // its heap's gaps are filled once it has preloaded

  must(call_method(static_cast<Serving*>(context)->zygote, "become_owned"));
}

// In a child zygote.
void preload_more(void* context) {
  auto& serving = *static_cast<Serving*>(context);
  PyEval_RestoreThread(serving.waiting);
  must(call_method(serving.zygote, "preload_more"));
  serving.inheritance.last_words = must(attribute(serving.zygote, "last_words")).release();
  prepare_quick_exit();
  serving.forks = 0;
  serving.waiting = PyEval_SaveThread();
}

// Called as sys.excepthook, with an exception that carries the zygote. It never returns.
PyObject* serve(PyObject* /*module*/, PyObject* arguments) {
  PyObject* unused = nullptr;
  PyObject* error = nullptr;
  if (PyArg_ParseTuple(arguments, "OOO", &unused, &error, &unused) == 0) return nullptr;
  Py_LeaveRecursiveCall();  // this call is not to count against a job's limit

  PyObject* zygote = PyTuple_GetItem(must(attribute(error, "args")).get(), 0);
  must(call_method(zygote, "settle"));
  Serving serving{.zygote = zygote};
  serving.inheritance.gc = must(attribute(zygote, "gc")).release();
  serving.inheritance.preloaded = must(attribute(zygote, "preloaded")).release();
  serving.inheritance.last_words = must(attribute(zygote, "last_words")).release();
  serving.inheritance.survivors = must(attribute(zygote, "survivors")).release();
  prepare_quick_exit();

  brood_zygote_hooks hooks{.size = sizeof hooks,
                           .context = &serving,
                           .before_fork = before_fork,
                           .in_parent = in_parent,
                           .in_spare = in_spare,
                           .preload_more = preload_more,
                           .warm_up = warm_up,
                           .check_job = check_job,
                           .reseed = reseed};
  serving.waiting = PyEval_SaveThread();
  StackBounds stack;
  const brood_job* job = brood_zygote_serve(&hooks);
  if (job == nullptr) brood_zygote_fail(brood_zygote_error());
  stack.follow_limit();

  serving.inheritance.descriptors &= open_descriptors();  // which leaves out the daemon's channel
  serving.inheritance.lacks_threads = job->lacks_threads != 0;
  set_quick_exit(serving.inheritance.lacks_threads);
  Ending ending = run(PyErr_Occurred() == nullptr ? call_method(zygote, "in_job") : nullptr);
  finish(ending, serving.inheritance);
}

PyObject* preloads(PyObject* /*module*/, PyObject* /*none*/) {
  return list_of(brood_zygote_preloads()).release();
}

PyObject* preloading(PyObject* /*module*/, PyObject* entry) {
  size_t index = PyLong_AsSize_t(entry);
  if (PyErr_Occurred() != nullptr) return nullptr;
  brood_zygote_preloading(index);
  return Py_BuildValue("");
}

PyObject* preload_failed(PyObject* /*module*/, PyObject* arguments) {
  Py_ssize_t entry = 0;
  PyObject* message = nullptr;
  if (PyArg_ParseTuple(arguments, "nU", &entry, &message) == 0) return nullptr;
  Object encoded = utf8_of(message);
  if (!encoded) return nullptr;
  brood_zygote_preload_failed(entry, PyBytes_AsString(encoded.get()));
  return Py_BuildValue("");
}

// Read-only memoryviews of the `preload-data` files, by their names.
PyObject* data(PyObject* /*module*/, PyObject* /*none*/) {
  constexpr int kReadOnly = 0x100;  // PyBUF_READ, which joined the limited API only in 3.11
  Object views(PyDict_New());
  for (const char* const* name = brood_zygote_data_names(); views && *name != nullptr; ++name) {
    size_t size = 0;
    auto* start = static_cast<char*>(const_cast<void*>(brood_zygote_data(*name, &size)));
    Object view(PyMemoryView_FromMemory(start, static_cast<Py_ssize_t>(size), kReadOnly));
    if (!view || PyDict_SetItemString(views.get(), *name, view.get()) != 0) return nullptr;
  }
  return views.release();
}

PyObject* share(PyObject* /*module*/, PyObject* path) {
  Object encoded(PyUnicode_EncodeFSDefault(path));
  if (!encoded) return nullptr;
  if (brood_zygote_share(PyBytes_AsString(encoded.get())) == 0) return Py_BuildValue("");
  return PyErr_Format(PyExc_OSError, "%s", brood_zygote_error());
}

PyObject* fail(PyObject* /*module*/, PyObject* message) {
  Object encoded = utf8_of(message);
  if (!encoded) return nullptr;
  brood_zygote_fail(PyBytes_AsString(encoded.get()));
}

PyObject* warn(PyObject* /*module*/, PyObject* message) {
  Object encoded = utf8_of(message);
  if (!encoded) return nullptr;
  brood_zygote_warn(PyBytes_AsString(encoded.get()));
  return Py_BuildValue("");
}

PyObject* describe_thread(PyObject* /*module*/, PyObject* arguments) {
  int id = 0;
  PyObject* name = nullptr;
  PyObject* library = nullptr;
  int dispensable = 0;
  if (PyArg_ParseTuple(arguments, "iUUp", &id, &name, &library, &dispensable) == 0) return nullptr;
  Object name_bytes = utf8_of(name);
  Object library_bytes = name_bytes ? utf8_of(library) : nullptr;
  if (!library_bytes) return nullptr;
  brood_zygote_describe_thread(id, PyBytes_AsString(name_bytes.get()),
                               PyBytes_AsString(library_bytes.get()), dispensable);
  return Py_BuildValue("");
}

// Moves the semaphore at this address into the file where sem_open looks for it.
PyObject* name_semaphore(PyObject* /*module*/, PyObject* arguments) {
  unsigned long address = 0;
  const char* name = nullptr;
  if (PyArg_ParseTuple(arguments, "ks", &address, &name) == 0) return nullptr;
  auto* semaphore = reinterpret_cast<sem_t*>(address);
  std::string path = std::string("/dev/shm/sem.") + (name + strspn(name, "/"));
  int file = open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  bool moved = file >= 0 && write(file, semaphore, sizeof(sem_t)) == sizeof(sem_t) &&
               mmap(semaphore, sizeof(sem_t), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file,
                    0) != MAP_FAILED;
  PyObject* result =
      moved ? Py_BuildValue("") : PyErr_SetFromErrnoWithFilename(PyExc_OSError, path.c_str());
  if (file >= 0) close(file);
  return result;
}

// libc's variables, each followed by a NUL.
PyObject* environment(PyObject* /*module*/, PyObject* /*none*/) {
  std::string block;
  for (char** entry = environ; *entry != nullptr; ++entry) block.append(*entry, strlen(*entry) + 1);
  return PyBytes_FromStringAndSize(block.data(), static_cast<Py_ssize_t>(block.size()));
}

PyObject* set_flag(PyObject* /*module*/, PyObject* arguments) {
  Py_ssize_t index = 0;
  PyObject* value = nullptr;
  if (PyArg_ParseTuple(arguments, "nO", &index, &value) == 0) return nullptr;
  PyObject* flags = PySys_GetObject("flags");
  if (flags == nullptr || PyTuple_GetItem(flags, index) == nullptr) {
    return PyErr_Format(PyExc_RuntimeError, "sys.flags has been replaced");
  }
  Py_IncRef(value);
  Object old(PyStructSequence_GetItem(flags, index));
  PyStructSequence_SetItem(flags, index, value);
  return Py_BuildValue("");
}

PyObject* importer_of(PyObject* /*module*/, PyObject* path) { return PyImport_GetImporter(path); }

PyMethodDef functions[] = {
    {"preloads", preloads, METH_NOARGS},
    {"preloading", preloading, METH_O},
    {"preload_failed", preload_failed, METH_VARARGS},
    {"data", data, METH_NOARGS},
    {"share", share, METH_O},
    {"fail", fail, METH_O},
    {"warn", warn, METH_O},
    {"describe_thread", describe_thread, METH_VARARGS},
    {"name_semaphore", name_semaphore, METH_VARARGS},
    {"finalize", finalize_object, METH_O},
    {"untracked_globals", untracked_globals, METH_NOARGS},
    {"serve", serve, METH_VARARGS},
    {"environment", environment, METH_NOARGS},
    {"set_flag", set_flag, METH_VARARGS},
    {"importer_of", importer_of, METH_O},
    {"run_code", run_code, METH_VARARGS},
    {"run_file", run_file, METH_VARARGS},
    {"throw", throw_error, METH_O},
    {},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", nullptr, -1, functions};

}  // namespace
}  // namespace brood::python

// NOLINTNEXTLINE(readability-identifier-naming,bugprone-reserved-identifier): CPython's choice
PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&brood::python::definition); }
