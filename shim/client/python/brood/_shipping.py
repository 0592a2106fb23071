"""Packs a call for the sandbox: the program that the job runs, and what it reads on stdin."""

from __future__ import annotations

import functools
import io
import marshal
import sys
from typing import Any

from . import _guest, _pickler, _rebuild

# The job's program is short, because it shows in `brood ps` and in the log. The rest is on stdin.
_PROGRAM = "import marshal, sys; exec(marshal.load(sys.stdin.buffer), {})"
# Loads the modules that run in the sandbox, which come compiled already in case the versions agree.
_LOADER = """\
import __main__, marshal, sys
del __main__.marshal, __main__.sys
python, modules, classes = marshal.load(sys.stdin.buffer)
same = python == sys.implementation.cache_tag
for name, code, source in modules:
    module = sys.modules[name] = type(sys)(name)
    sys.modules.setdefault(name.partition(".")[0], type(sys)("brood"))
    exec(marshal.loads(code) if same else compile(source, name, "exec"), vars(module))
rebuild, guest = (sys.modules[name] for name, _, _ in modules)
guest.main(rebuild.load, classes)
"""


class Remote:
    """A function that only the sandbox can import, by name: Remote("reports:summary")."""

    def __init__(self, name: str) -> None:
        if not all(name.partition(":")):
            raise ValueError(f"expected MODULE:FUNCTION, got {name!r}")
        self.name = name

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        raise TypeError(f"{self.name} can only be called through an Executor")

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild.resolve, (self.name,)


@functools.lru_cache(maxsize=None)
def _compiled(module: Any) -> tuple[str, bytes, str]:
    name = module.__name__
    source = module.__spec__.loader.get_source(name)
    return name, marshal.dumps(compile(source, name, "exec")), source


def pack(call: tuple[Any, Any, Any], classes: list[str]) -> tuple[list[str], bytes]:
    """Returns the arguments and the stdin of a job that makes the call."""
    file = io.BytesIO()
    modules = [_compiled(_rebuild), _compiled(_guest)]
    parts: list[Any] = [_LOADER, (sys.implementation.cache_tag, modules, classes)]
    for part in parts:
        file.write(marshal.dumps(part, 4))  # a format that every Python 3.9+ reads
    _pickler.dump(call, file)
    return ["-c", _PROGRAM], file.getvalue()
