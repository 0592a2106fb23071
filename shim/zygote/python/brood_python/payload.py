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
    from typing import Any, Callable, Optional
    Call = tuple[Callable[..., object], tuple[object, ...]]
    Payload = tuple[Optional[str], Callable[[], Call]]  # a folder to put first, and the last step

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


def dedent(source: str) -> str:
    """As Python does with the code of -c, from 3.14 on."""
    lines = source.split("\n")
    margins = [line[:len(line) - len(text)] for line in lines if (text := line.lstrip(" \t"))]
    if not margins:
        return source
    width = 0
    while all(len(margin) > width and margin[width] == margins[0][width] for margin in margins):
        width += 1
    if width == 0:
        return source
    return "\n".join(line[width:] if line.strip(" \t") else "" for line in lines)


def open_script(path: str) -> int:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        # For the interpreter's own words and exit status.
        raise NeedsColdStart("the script cannot be opened") from None
    if (path.endswith(".pyc") or not stat.S_ISREG(os.fstat(descriptor).st_mode)
            or os.pread(descriptor, 2, 0) == BYTECODE_START):
        raise NeedsColdStart("the script is not Python source")
    return descriptor


class Payloads:
    def __init__(self, search_path: SearchPath) -> None:
        self._search_path = search_path
        self._for_modules = import_aside("runpy")
        # From 3.13 on, tracebacks quote the code of -c.
        self._for_code = import_aside("linecache") if sys.hexversion >= 0x030D0000 else None
        self._runpy: Any = self._for_modules.get("runpy") or sys.modules["runpy"]

    def is_outdated(self) -> bool:
        """Whether a child zygote's preloads have imported a module that was set aside."""
        return any(name in sys.modules for name in (*self._for_modules, *(self._for_code or ())))

    def choose(self, arguments: Arguments, safe_path: bool) -> Payload:
        """Raises NeedsColdStart if it must. It runs no code of the job's, and compiles none."""
        if arguments.mode == "-m":
            return None if safe_path else os.getcwd(), lambda: self._module(arguments.target, True)
        if arguments.mode == "-c":
            try:
                arguments.target.encode()
            except UnicodeError:
                raise NeedsColdStart("the code of -c is not valid text") from None
            return None if safe_path else "", lambda: self._code(arguments.target)
        if arguments.reads_stdin:
            if os.isatty(0):
                raise NeedsColdStart("the job is an interactive session")
            return None if safe_path else "", self._stdin

        path = arguments.argv[0]
        if path in ("", ".") and sys.hexversion >= 0x030B0000:
            path = os.getcwd()
        elif not path.startswith("/"):
            path = os.getcwd() + "/" + path
        if os.path.exists(path) and not os.path.isdir(path) and not os.path.isfile(path):
            raise NeedsColdStart("the script is not a regular file")
        if _native.importer_of(path) is not None:
            return path, lambda: self._module("__main__", False)
        descriptor = open_script(path)
        folder = None if safe_path else os.path.dirname(os.path.realpath(path))
        return folder, lambda: self._file(descriptor, path)

    def prepare(self, payload: Payload) -> Call:
        folder, make_call = payload
        if folder is not None:
            self._search_path.give_way_to(folder)
            sys.path.insert(0, folder)
        return make_call()

    @staticmethod
    def rehearsal(source: str) -> Call:
        code = compile(source, "<string>", "exec", dont_inherit=True)
        return _native.run_code, (code, vars(sys.modules["__main__"]))

    def rehearse_preparation(self) -> None:
        if self._for_code is None:  # or it would leave a trace in linecache
            self.prepare(self.choose(Arguments(["-c", "pass"]), True))
        sys.path.insert(0, sys.path.pop(0))

    def _code(self, source: str) -> Call:
        source += "\n"
        if sys.hexversion >= 0x030E0000 and source[0] in " \t\n":
            source = dedent(source)
        try:
            # As bytes, its coding comment counts, which it does for -c until 3.10.
            text: Any = source if sys.hexversion >= 0x030A0000 else source.encode()
            code = compile(text, "<string>", "exec", dont_inherit=True)
        except Exception as error:
            return _native.throw, (error.with_traceback(None),)
        if self._for_code is not None:
            self._restore(self._for_code)
            linecache: Any = sys.modules["linecache"]
            by_code = hasattr(linecache, "_interactive_cache")
            linecache._register_code(code if by_code else "<string>", source, "<string>")
        return _native.run_code, (code, vars(sys.modules["__main__"]))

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
        return _native.run_file, (0, "<stdin>", vars(sys.modules["__main__"]))

    @staticmethod
    def _file(descriptor: int, path: str) -> Call:
        main = sys.modules["__main__"]
        main.__loader__ = FILE_IMPORTLIB.SourceFileLoader("__main__", path)
        return _native.run_file, (descriptor, path, vars(main))
