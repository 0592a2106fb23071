"""Pickles a call, with what the sandbox could not import.

Pickle names a function or class and leaves it to the other side to import. That cannot work for
what `__main__` defines, nor for lambdas and closures, so those go by value. The caller's script
is never run again.
"""

from __future__ import annotations

import builtins
import contextvars
import dataclasses
import enum
import functools
import io
import marshal
import operator
import pickle
import sys
import types
from typing import IO, Any, Iterator

from . import _classes, _functions, _hints, _rebuild
from ._parcel import Call, Parcel, is_importable, then

_CACHED = type(functools.lru_cache(lambda: None))
_SENTINEL = getattr(builtins, "sentinel", None)
# What pickle cannot name: markers that dataclasses compares by identity, and types such as
# FunctionType, which claim to be in builtins.
_NAMES = {
    id(value): f"dataclasses:{name}"
    for name, value in vars(dataclasses).items()
    if type(value).__module__ == "dataclasses"
} | {
    id(value): f"types:{name}"
    for name, value in vars(types).items()
    if isinstance(value, type) and not is_importable(value)
}


def _public_submodules(module: types.ModuleType) -> Iterator[str]:
    """Those that a statement such as `import xml.dom.minidom` may have attached to it."""
    for name, value in list(vars(module).items()):
        if isinstance(value, types.ModuleType) and value.__name__ == f"{module.__name__}.{name}":
            if not name.startswith("_"):
                yield value.__name__
                yield from _public_submodules(value)


def _default(variable: contextvars.ContextVar[Any]) -> dict[str, Any]:
    """A call starts in an empty context, as it does in any other executor."""
    try:
        return {"default": contextvars.Context().run(variable.get)}
    except LookupError:
        return {}


class _Pickler(pickle.Pickler):
    def __init__(self, file: IO[bytes], parcel: Parcel) -> None:
        super().__init__(file, protocol=5)
        self._parcel = parcel
        self._methods: set[types.FunctionType] = set()  # which their classes complete

    def reducer_override(self, thing: Any) -> Any:
        parcel, kind = self._parcel, type(thing)
        if kind is Call:
            return NotImplemented
        if parcel.was_sent(id(thing)):
            return _rebuild.recall, (id(thing),)
        if id(thing) in _NAMES:
            return _rebuild.resolve, (_NAMES[id(thing)],)
        if isinstance(thing, types.FunctionType):
            return NotImplemented if is_importable(thing) else self._function(thing)
        if issubclass(kind, type):
            by_name = thing.__module__ == "builtins" or is_importable(thing)
            return NotImplemented if by_name else self._class(thing)
        if issubclass(kind, enum.Enum) and thing._name_ in kind.__members__:
            by_name = is_importable(kind)
            return NotImplemented if by_name else (operator.getitem, (kind, thing._name_))
        if issubclass(kind, types.ModuleType):
            return _rebuild.import_module, (thing.__name__, list(_public_submodules(thing)))
        if isinstance(thing, types.CodeType):
            return _rebuild.make_code, (sys.implementation.cache_tag, marshal.dumps(thing))
        if isinstance(thing, types.MappingProxyType):
            return _rebuild.make_proxy, (dict(thing),)
        if kind is contextvars.ContextVar:
            return then(parcel.once(thing, _rebuild.make_variable, thing.name, _default(thing)), [])
        if kind is _SENTINEL and not is_importable(thing):
            return then(parcel.once(thing, kind, thing.__name__), [])
        return self._decorated(thing) or _hints.reduce(parcel, thing)

    def _function(self, function: types.FunctionType) -> Any:
        made = _functions.outline(self._parcel, function)
        if function in self._methods:
            return made.__reduce__()
        return then(made, _functions.contents(self._parcel, function))

    def _class(self, cls: type) -> Any:
        methods = [one for one in _classes.methods(cls) if not self._parcel.was_sent(id(one))]
        self._methods.update(methods)
        made = _classes.outline(self._parcel, cls)
        return then(made, _classes.contents(self._parcel, cls, methods))

    def _decorated(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (classmethod, staticmethod):
            return kind, (thing.__func__,)
        if kind is property:
            return kind, (thing.fget, thing.fset, thing.fdel, thing.__doc__)
        if issubclass(kind, property):
            accessors = (thing.fget, thing.fset, thing.fdel)
            return _rebuild.make_property, (kind, accessors), getattr(thing, "__dict__", None)
        if kind is functools.cached_property:
            return _rebuild.construct, (kind, (thing.func,), {}, {"attrname": thing.attrname})
        if kind is functools.partialmethod:
            return _rebuild.construct, (kind, (thing.func, *thing.args), thing.keywords, {})
        if kind is functools.singledispatchmethod:
            return _rebuild.construct, (kind, (thing.func,), {}, {"dispatcher": thing.dispatcher})
        if kind is _CACHED and not is_importable(thing):
            parts = (thing.__wrapped__, thing.cache_parameters())
            return then(self._parcel.once(thing, _rebuild.make_cached, *parts), [])
        return None


def dump(call: Any, file: IO[bytes]) -> None:
    """Writes what _rebuild.load() reads."""
    sent = Parcel()
    _Pickler(file, sent).dump(call)
    hints = []
    for make in sent.hints:  # which grows meanwhile
        parcel, data = Parcel(sent), io.BytesIO()
        try:
            step = make(parcel)
            if step is None:
                continue
            _Pickler(data, parcel).dump(step)
        except Exception:
            continue
        sent.add(parcel)
        hints.append(data.getvalue())
    pickle.dump(hints, file, protocol=5)
