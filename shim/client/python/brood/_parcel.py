"""The pieces from which a call's pickles are put together."""

from __future__ import annotations

import functools
import os
import sys
from typing import Any, Callable, Iterable

from . import _rebuild

Scope = dict[str, Any]


class Call:
    """Is unpickled as what `function(*args)` returns, at the moment that it is read."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._reduced = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


def then(made: Call, steps: Iterable[Call]) -> tuple[Any, ...]:
    """Reduces an object to a making and further steps, which may refer back to it."""
    return (*made.__reduce__(), list(steps), None, None, _rebuild.finish)


def main_scope() -> Scope:
    return vars(sys.modules["__main__"])


def is_importable(thing: Any) -> bool:
    if thing.__module__ == "__main__":
        return False
    found = sys.modules.get(thing.__module__)
    for part in getattr(thing, "__qualname__", thing.__name__).split("."):
        found = getattr(found, part, None)
    return found is thing


@functools.lru_cache(maxsize=None)
def _is_standard(module: str) -> bool:
    top = module.partition(".")[0]
    stem = os.path.join(os.path.dirname(functools.__file__), top)
    return getattr(sys.modules.get(top), "__file__", None) in (f"{stem}.py", f"{stem}/__init__.py")


def is_standard_scope(home: Scope) -> bool:
    """Whether these are the globals of a module that the sandbox is sure to have itself."""
    name = home.get("__name__")
    if not isinstance(name, str) or getattr(sys.modules.get(name), "__dict__", None) is not home:
        return False
    return _is_standard(name)


class Parcel:
    """What one pickle brings to the sandbox, beyond what the `earlier` ones did."""

    def __init__(self, earlier: Parcel | None = None) -> None:
        self._earlier = earlier
        self._things: dict[object, object] = {}  # which keeps their ids from being used again
        # Steps that the call can do without, each for a pickle of its own. They are put together
        # only then, and None is a step that turned out to be needless.
        self.hints: list[Callable[[Parcel], Call | None]] = []

    def add(self, later: Parcel) -> None:
        self._things.update(later._things)
        self.hints += later.hints

    def was_sent(self, key: object) -> bool:
        return self._earlier is not None and key in self._earlier._things

    def key(self, thing: object) -> int:
        self._things[id(thing)] = thing
        return id(thing)

    def once(self, thing: object, make: Callable[..., Any], *args: Any) -> Call:
        """Makes the one object that stands for `thing` in all the pickles."""
        return Call(_rebuild.once, self.key(thing), make, *args)

    def scope(self, home: Scope) -> Call:
        """Functions that share their globals here share them there."""
        if is_standard_scope(home):
            return Call(_rebuild.globals_of, home["__name__"], {})
        identity = {name: home[name] for name in ("__name__", "__package__") if name in home}
        if home is main_scope():  # where typing and pickle look for a class's neighbours
            return Call(_rebuild.globals_of, "__main__", identity)
        return self.once(home, dict, identity)

    def define(self, home: Scope, name: str) -> Call | None:
        """Sends one global."""
        if name not in home or self.was_sent((id(home), name)):
            return None
        value = home[name]
        if type(value).__name__ == "lazy_import":
            value = value.resolve()
        self._things[id(home), name] = home
        return Call(dict.__setitem__, self.scope(home), name, value)

    def enclose(self, cell: int, contents: object) -> Call | None:
        """Sends one variable of a closure, by the key of its cell."""
        if self.was_sent((cell, "contents")):
            return None
        self._things[cell, "contents"] = contents
        return Call(_rebuild.fill_cell, cell, contents)

    def hint(self, make: Callable[..., Call | None], *args: Any) -> None:
        self.hints.append(lambda parcel: make(parcel, *args))
