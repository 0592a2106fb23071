"""A job's own folders come first on sys.path, so its modules must win over preloaded ones."""

from __future__ import annotations

import _imp
import os
import sys

from . import _native
from .arguments import NeedsColdStart

SUFFIXES = {"py", "pyc", *(suffix[1:] for suffix in _imp.extension_suffixes())}


def modules_in(folder: str, wanted: set[str]) -> list[str]:
    """Those of the names `wanted` that an import would find in this folder or zip file."""
    try:
        entries = os.listdir(folder or ".")
    except (FileNotFoundError, NotADirectoryError):
        archive = _native.importer_of(folder)
        return [name for name in wanted if archive and _archive_has(archive, name)]
    except OSError:
        return []
    return [name for name, dot, suffix in [entry.partition(".") for entry in entries]
            if name in wanted and (suffix in SUFFIXES if dot else
                                   os.path.exists(os.path.join(folder, name, "__init__.py")))]


def _archive_has(archive: object, name: str) -> bool:
    try:
        getattr(archive, "is_package")(name)
    except ImportError:
        return False
    return True


class SearchPath:
    def __init__(self) -> None:
        # Loaded before a job's first folder is on sys.path, but after those of PYTHONPATH are.
        self._stock = {*sys.modules, "sitecustomize", "usercustomize"} - {"__main__"}
        self._replaceable: set[str] = set()
        self.preloaded: set[str] = set()
        self._newest = ""  # of those
        library = os.path.dirname(sys.modules["encodings"].__path__[0])
        self.standard = [library, *(path for path in sys.path if path.endswith("/lib-dynload"))]

    def note_preloads(self) -> None:
        # A child zygote looks only at the newest names, since to look at one is to copy its page.
        names: set[str] = set()
        for name in reversed(sys.modules):
            if len(sys.modules) - len(names) == len(self.preloaded) and name == self._newest:
                break
            names.add(name)
        names -= {"__main__", "__mp_main__"}
        self._newest = next(name for name in reversed(sys.modules) if not name.endswith("main__"))
        self.preloaded |= names
        self._replaceable |= {name for name in names - self._stock if "." not in name
                              and not _imp.is_builtin(name) and not _imp.is_frozen(name)}

    def check_python_path(self, text: str) -> None:
        for folder in text.split(os.pathsep):
            for name in modules_in(os.path.abspath(folder), self._stock):
                raise NeedsColdStart(f"PYTHONPATH has a module '{name}', which Python loads as it "
                                     "starts")

    def add_python_path(self, text: str) -> None:
        folders = [os.path.abspath(folder) for folder in text.split(os.pathsep)]
        for folder in folders:
            self.give_way_to(folder)
        sys.path[:] = dict.fromkeys(folders + sys.path)

    def give_way_to(self, folder: str) -> None:
        for name in modules_in(folder, self._replaceable):
            origin = getattr(sys.modules.get(name), "__file__", None) or ""
            if not origin.startswith(os.path.join(os.path.abspath(folder), name)):
                self.forget(name)

    def forget(self, module: str) -> None:
        for name in [name for name in sys.modules if (name + ".").startswith(module + ".")]:
            del sys.modules[name]
            self.preloaded.discard(name)
