"""Loads the config's `preload` entries, and shows jobs the files that they and Python need."""

from __future__ import annotations

import os
import sys

from . import _native
from .payload import FILE_IMPORTLIB, IMPORTLIB

MODULE_DICT = vars(type(sys))["__dict__"]


def is_within(path: str, folder: str) -> bool:
    return (path + "/").startswith(folder.rstrip("/") + "/")


def describe(error: BaseException, entry: str) -> str:
    """One line, which starts with the place in the operator's code that raised the error."""
    places = []
    trace = error.__traceback__
    while trace is not None:
        file = trace.tb_frame.f_code.co_filename
        if not file.startswith(("<frozen ", os.path.dirname(__file__))):
            places.append((file, trace.tb_lineno))
        trace = trace.tb_next
    places = [place for place in places if is_within(place[0], entry)] or places
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        places, text = [(error.filename, error.lineno)], error.msg
    where = "{}:{}: ".format(*places[-1]) if places else ""
    return f"{where}{type(error).__name__}: {' '.join(text.split())}".rstrip(": ")


def publish_data() -> None:
    """Makes the module `brood_zygote`, whose `data` has the `preload-data` files by name."""
    views = _native.data()
    if views:
        module = sys.modules.setdefault("brood_zygote", type(sys)("brood_zygote"))
        vars(module).setdefault("data", {}).update(views)


class Preloads:
    def __init__(self) -> None:
        self.folders: list[str] = []  # of the entries that are files
        self._shared: list[str] = []
        self.is_owned = False  # the daemon then does not ask which files it has loaded

    def load(self) -> None:
        if not self.is_owned:
            self._share_interpreter()
        publish_data()
        for index, entry in enumerate(_native.preloads()):
            _native.preloading(index)
            try:
                self._load(entry)
            except BaseException as error:
                flush_output()
                _native.preload_failed(index, describe(error, entry))
        if not self.is_owned:
            self._share_what_was_imported()
        # For jobs that unpickle these modules' objects in another interpreter, as `spawn` does.
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        for folder in self.folders:
            sys.path_importer_cache.pop(folder, None)

    def _load(self, entry: str) -> None:
        if not entry.startswith("/"):
            __import__(entry)
            return
        _native.share(entry)
        self._shared.append(entry)
        folder, name = os.path.split(entry)
        name = name[:-3] if name.endswith(".py") else name.partition(".")[0]
        file = os.path.join(entry, "__init__.py") if os.path.isdir(entry) else entry
        spec = FILE_IMPORTLIB.spec_from_file_location(name, file)
        if spec is None:
            _native.fail("it is not a Python file or package")
        if name not in sys.modules:
            sys.path.insert(0, folder)
            IMPORTLIB._load(spec)
            if folder in sys.path:
                sys.path.remove(folder)
        elif getattr(sys.modules[name], "__file__", None) != file:
            _native.fail(f"another module named '{name}' is loaded already; rename the file")
        if folder not in self.folders:
            self.folders.append(folder)

    def _share_interpreter(self) -> None:
        for path in (sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix,
                     sys.executable, *sys.path):
            self._share(path)
            self._share(os.path.realpath(path))

    def _share_what_was_imported(self) -> None:
        # The folders of the config and of its files may hold secrets, so they are not shown whole.
        private = [os.getcwd(), *self.folders]
        wanted = [path for path in sys.path if isinstance(path, str)]
        for module in list(sys.modules.values()):
            # Not by getattr, which would wake a lazy module, nor by isinstance, which believes an
            # object that only calls itself a module.
            namespace = MODULE_DICT.__get__(module) if type(sys) in type(module).__mro__ else {}
            file = namespace.get("__file__")
            if isinstance(file, str):
                wanted.append(os.path.dirname(file) if "__path__" in namespace else file)
        for path in sorted(wanted):
            if not any(is_within(folder, path) for folder in private):
                self._share(path)

    def _share(self, path: str) -> None:
        if (not path.startswith("/") or is_within("/tmp", path)
                or any(is_within(path, shared) for shared in self._shared)):
            return
        try:
            _native.share(path)
        except OSError:
            return  # sys.path names places that need not exist
        self._shared.append(path)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (AttributeError, OSError, ValueError):
            pass  # a preload has closed it, or put something else there
