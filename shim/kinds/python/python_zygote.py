"""The zygote of the kind `python`. It runs in the operator's own interpreter."""

import ctypes
import gc
import importlib
import os
import signal
import sys
from typing import Any, List


class Job(ctypes.Structure):
    _fields_ = [("argc", ctypes.c_int), ("argv", ctypes.POINTER(ctypes.c_char_p)),
                ("envp", ctypes.POINTER(ctypes.c_char_p))]


def strings(array: Any) -> List[str]:
    found: List[str] = []
    while array[len(found)] is not None:
        found.append(os.fsdecode(array[len(found)]))
    return found


def preload(entry: str) -> None:
    if not entry.startswith("/"):
        importlib.import_module(entry)
        return
    sys.path.insert(0, os.path.dirname(entry))
    importlib.import_module(os.path.splitext(os.path.basename(entry))[0])
    del sys.path[0]


def run(args: List[str]) -> None:
    if args[0] == "-c":
        sys.argv = ["-c", *args[2:]]
        sys.path.insert(0, "")
        exec(compile(args[1], "<string>", "exec"), {"__name__": "__main__"})
    else:
        os.execv(sys.executable, [sys.executable, *args])


def main() -> None:
    sys.dont_write_bytecode = True
    library = ctypes.PyDLL(os.path.join(sys.path.pop(0), "../../lib/libbrood-zygote.so.1"))
    library.brood_zygote_preloads.restype = ctypes.POINTER(ctypes.c_char_p)
    library.brood_zygote_serve.restype = ctypes.POINTER(Job)
    for index, entry in enumerate(strings(library.brood_zygote_preloads())):
        library.brood_zygote_preloading(ctypes.c_size_t(index))
        try:
            preload(entry)
        except BaseException as error:
            library.brood_zygote_fail(os.fsencode(f"{type(error).__name__}: {error}"))
    sys.stdout.flush()
    gc.freeze()
    job = library.brood_zygote_serve(None).contents
    ctypes.pythonapi.PyOS_AfterFork_Child()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed()
    variables = strings(job.envp)
    os.environ.clear()
    os.environ.update(variable.partition("=")[::2] for variable in variables)
    run(strings(job.argv))


main()
