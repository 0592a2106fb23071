"""Packs a call for the sandbox.

Pickle names a function or class and leaves it to the other side to import. That cannot work for
what `__main__` defines, nor for lambdas and closures, so those go by value: their code, and just
those globals that the code names. The caller's script is never run again.
"""

from __future__ import annotations

import dataclasses
import dis
import enum
import functools
import io
import marshal
import pickle
import sys
import types
import typing
from typing import Any, Callable, Iterator

from . import _guest

_PYTHON = sys.implementation.cache_tag
_FUNCTION_ATTRIBUTES = (
    "__name__", "__qualname__", "__module__", "__doc__", "__defaults__", "__kwdefaults__",
    "__dict__",
)
# Making the class makes these anew.
_MADE_WITH_CLASS = {"__dict__", "__weakref__", "__slots__", "_abc_impl", "__orig_bases__"}
_CACHED = type(functools.lru_cache(lambda: None))
# The dataclasses module compares these by identity.
_MARKERS = {
    id(value): name
    for name, value in vars(dataclasses).items()
    if type(value).__module__ == "dataclasses"
}

# The job's program is short, because it shows in `brood ps` and in the log. The rest is on stdin.
_PROGRAM = "import marshal, sys; exec(marshal.load(sys.stdin.buffer))"
# Loads _guest.py, which comes compiled already in case the versions agree.
_LOADER = """\
name, python, code, source, classes = marshal.load(sys.stdin.buffer)
same = python == sys.implementation.cache_tag
guest = sys.modules[name] = type(sys)(name)
sys.modules.setdefault(name.partition(".")[0], type(sys)("brood"))
exec(marshal.loads(code) if same else compile(source, name, "exec"), vars(guest))
guest.main(classes)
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
        return _guest.resolve, (self.name,)


def _is_importable(thing: Any) -> bool:
    if thing.__module__ == "__main__":
        return False
    found = sys.modules.get(thing.__module__)
    for part in getattr(thing, "__qualname__", thing.__name__).split("."):
        found = getattr(found, part, None)
    return found is thing


@functools.lru_cache(maxsize=1024)
def _globals_named_by(code: types.CodeType) -> frozenset[str]:
    names = {
        step.argval
        for step in dis.get_instructions(code)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "DELETE_GLOBAL")
    }
    inner = (_globals_named_by(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return frozenset(names.union(*inner))


def _public_submodules(module: types.ModuleType) -> Iterator[str]:
    """Those that a statement such as `import xml.dom.minidom` may have attached to it."""
    for name, value in list(vars(module).items()):
        if isinstance(value, types.ModuleType) and value.__name__ == f"{module.__name__}.{name}":
            if not name.startswith("_"):
                yield value.__name__
                yield from _public_submodules(value)


def _with_state(make: Callable[..., Any], args: Any, fill: Callable[..., None], state: Any) -> Any:
    """In two steps, so that the state may refer back to the object."""
    return make, args, state, None, None, fill


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self._scopes: dict[int, dict[str, Any]] = {}

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if isinstance(thing, types.FunctionType) and not _is_importable(thing):
            return self._function(thing)
        if isinstance(thing, type) and thing.__module__ != "builtins":
            return NotImplemented if _is_importable(thing) else self._class(thing)
        if isinstance(thing, types.ModuleType):
            return _guest.import_module, (thing.__name__, list(_public_submodules(thing)))
        if isinstance(thing, types.CodeType):
            return _guest.make_code, (_PYTHON, marshal.dumps(thing))
        if isinstance(thing, types.CellType):
            try:
                contents = {"cell_contents": thing.cell_contents}
            except ValueError:
                contents = {}
            return _with_state(_guest.make_cell, (), _guest.fill, contents)
        if kind in (classmethod, staticmethod):
            return kind, (thing.__func__,)
        if kind is property:
            return kind, (thing.fget, thing.fset, thing.fdel, thing.__doc__)
        if kind is functools.cached_property:
            return _with_state(kind, (thing.func,), _guest.fill, {"attrname": thing.attrname})
        if isinstance(thing, types.MappingProxyType):
            return _guest.make_proxy, (dict(thing),)
        if kind is _CACHED and not _is_importable(thing):
            return _guest.make_cached, (thing.__wrapped__, thing.cache_parameters())
        if kind is typing.TypeVar and not _is_importable(thing):
            return kind, (thing.__name__,)
        if kind is typing.ForwardRef:
            return kind, (thing.__forward_arg__,)
        if id(thing) in _MARKERS:
            return _guest.resolve, (f"dataclasses:{_MARKERS[id(thing)]}",)
        return NotImplemented

    def _function(self, function: types.FunctionType) -> Any:
        home = function.__globals__
        # Functions that share their globals here share them there.
        identity = {name: home[name] for name in ("__name__", "__package__") if name in home}
        scope = self._scopes.setdefault(id(home), identity)
        used = {name: home[name] for name in _globals_named_by(function.__code__) if name in home}
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES}
        args = (function.__code__, scope, function.__closure__)
        return _with_state(_guest.make_function, args, _guest.fill_function, (used, attributes))

    def _class(self, cls: type) -> Any:
        own = vars(cls)
        body = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
        if "__slots__" in own:
            body["__slots__"] = own["__slots__"]
        later = {
            name: value
            for name, value in own.items()
            if name not in _MADE_WITH_CLASS and not isinstance(value, types.MemberDescriptorType)
        }
        if isinstance(cls, enum.EnumMeta):
            members: Any = cls.__members__
            body.update({name: member.value for name, member in members.items()})
            methods = (types.FunctionType, property, classmethod, staticmethod)
            later = {name: value for name, value in later.items() if isinstance(value, methods)}
        bases: Any = cls.__bases__
        if typing.Generic in bases:  # which cannot be named without its parameters
            bases = own["__orig_bases__"]
        args = (type(cls), cls.__name__, bases, body)
        return _with_state(_guest.make_class, args, _guest.fill, later)


@functools.lru_cache(maxsize=None)
def _compiled_guest() -> tuple[bytes, str]:
    loader: Any = _guest.__loader__
    source = loader.get_source(_guest.__name__)
    return marshal.dumps(compile(source, _guest.__name__, "exec")), source


def pack(call: tuple[Any, Any, Any], classes: list[str]) -> tuple[list[str], bytes]:
    """Returns the arguments and the stdin of a job that makes the call."""
    file = io.BytesIO()
    parts: list[Any] = [_LOADER, (_guest.__name__, _PYTHON, *_compiled_guest(), classes)]
    for part in parts:
        file.write(marshal.dumps(part, 4))  # a format that every Python 3.9+ reads
    _Pickler(file).dump(call)
    return ["-c", _PROGRAM], file.getvalue()
