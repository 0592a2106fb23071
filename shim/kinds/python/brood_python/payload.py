"""Turns a job's arguments into the one call that runs its code, as CPython's main function does.

The extension makes that call, so that no frame of the bootstrap lies beneath the job's.
"""

from __future__ import annotations

import builtins
import os
import stat
import sys

from . import _native
from .arguments import Arguments, NeedsColdStart
from .search_path import SearchPath

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable
    Call = tuple[Callable[..., object], tuple[object, ...]]

IMPORTLIB: Any = sys.modules["_frozen_importlib"]
FILE_IMPORTLIB: Any = sys.modules["_frozen_importlib_external"]
BYTECODE_START: bytes = FILE_IMPORTLIB.MAGIC_NUMBER[:2]


def renew_main_module() -> None:
    main = type(sys)("__main__")
    main.__loader__ = IMPORTLIB.BuiltinImporter
    if sys.hexversion < 0x030E0000:
        vars(main)["__annotations__"] = {}
    vars(main)["__builtins__"] = builtins
    for name in ("__main__", "__mp_main__") if "multiprocessing" in sys.modules else ("__main__",):
        sys.modules.pop(name, None)  # the job's modules are known by coming last
        sys.modules[name] = main


def import_aside(name: str) -> dict[str, Any]:
    """Imports a module that only some jobs start with. Returns what that added to sys.modules."""
    before = set(sys.modules)
    __import__(name)
    return {added: sys.modules.pop(added) for added in list(sys.modules) if added not in before}


class Payloads:
    def __init__(self, search_path: SearchPath) -> None:
        self._search_path = search_path
        self._for_modules = import_aside("runpy")
        # From 3.13 on, tracebacks quote the code of -c.
        self._for_code = import_aside("linecache") if sys.hexversion >= 0x030D0000 else None
        self._runpy: Any = self._for_modules.get("runpy") or sys.modules["runpy"]

    def prepare(self, arguments: Arguments, safe_path: bool) -> Call:
        if arguments.mode == "-m":
            self._put_first(None if safe_path else os.getcwd())
            return self._module(arguments.target, True)
        if arguments.mode == "-c" or arguments.reads_stdin:
            self._put_first(None if safe_path else "")
            return self._code(arguments.target) if arguments.mode else self._stdin()

        path = arguments.argv[0]
        if path in ("", ".") and sys.hexversion >= 0x030B0000:
            path = os.getcwd()
        elif not path.startswith("/"):
            path = os.getcwd() + "/" + path
        if os.path.exists(path) and not os.path.isdir(path) and not os.path.isfile(path):
            raise NeedsColdStart  # a pipe cannot be looked into first
        if _native.importer_of(path) is not None:
            self._put_first(path)
            return self._module("__main__", False)
        self._put_first(None if safe_path else os.path.dirname(os.path.realpath(path)))
        return self._file(path)

    @staticmethod
    def rehearsal(source: str) -> Call:
        code = compile(source, "<string>", "exec", dont_inherit=True)
        return _native.run_code, (code, vars(sys.modules["__main__"]))

    def rehearse_preparation(self) -> None:
        if self._for_code is None:  # or it would leave a trace in linecache
            self.prepare(Arguments(["-c", "pass"]), True)
        sys.path.insert(0, sys.path.pop(0))

    def _code(self, source: str) -> Call:
        if sys.hexversion >= 0x030E0000 and source[:1].isspace():
            raise NeedsColdStart  # which dedents it
        source += "\n"
        try:
            code = compile(source, "<string>", "exec", dont_inherit=True)
        except UnicodeError:
            raise NeedsColdStart from None
        except Exception as error:
            return _native.throw, (error.with_traceback(None),)
        if self._for_code is not None:
            self._restore(self._for_code)
            linecache: Any = sys.modules["linecache"]
            by_code = hasattr(linecache, "_interactive_cache")
            linecache._register_code(code if by_code else "<string>", source, "<string>")
        return _native.run_code, (code, vars(sys.modules["__main__"]))

    def _put_first(self, folder: str | None) -> None:
        if folder is not None:
            self._search_path.give_way_to(folder)
            sys.path.insert(0, folder)

    def _restore(self, modules: dict[str, Any]) -> None:
        sys.modules.update(modules)
        self._search_path.preloaded.update(modules)
        renew_main_module()

    def _module(self, name: str, set_argv: bool) -> Call:
        self._restore(self._for_modules)
        # runpy would warn that it is loaded already.
        if "." in name and name in sys.modules and not hasattr(sys.modules[name], "__path__"):
            self._search_path.forget(name)
        return self._runpy._run_module_as_main, (name, set_argv)

    @staticmethod
    def _stdin() -> Call:
        if os.isatty(0):
            raise NeedsColdStart
        return _native.run_file, (0, "<stdin>", vars(sys.modules["__main__"]))

    @staticmethod
    def _file(path: str) -> Call:
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except OSError:
            raise NeedsColdStart from None  # for the interpreter's own words and exit status
        if (path.endswith(".pyc") or not stat.S_ISREG(os.fstat(descriptor).st_mode)
                or os.pread(descriptor, 2, 0) == BYTECODE_START):
            raise NeedsColdStart
        main = sys.modules["__main__"]
        main.__loader__ = FILE_IMPORTLIB.SourceFileLoader("__main__", path)
        return _native.run_file, (descriptor, path, vars(main))
