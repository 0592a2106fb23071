"""Finalizes those of a job's objects that outlive it, because something preloaded holds them.

The interpreter would get at them by taking every module apart. That writes to, and so copies, all
that was preloaded. The collector lists only the job's own objects, since the others are frozen.
"""

from __future__ import annotations

import gc
import sys

from . import _native
from .leftovers import IO_BASE, attempt

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Iterable, Iterator

PYTHON_FUNCTION = type(attempt)


def owners_first(roots: Iterable[object], unseen: set[int]) -> list[Any]:
    """Takes what `roots` lead to out of `unseen`, and lists it. The last root comes first."""
    order = []
    path: list[tuple[object, Iterator[object]]] = [(None, iter(roots))]
    while path:
        for thing in path[-1][1]:
            if id(thing) in unseen:
                unseen.remove(id(thing))
                path.append((thing, reversed(gc.get_referents(thing))))
                break
        else:
            order.append(path.pop()[0])
    return order[-2::-1]


def has_native_close(kind: type) -> bool:
    found = [vars(base)["close"] for base in kind.__mro__ if "close" in vars(base)]
    return bool(found) and type(found[0]) is not PYTHON_FUNCTION and IO_BASE not in kind.__mro__


def closable(things: list[Any]) -> list[Any]:
    kinds = set(filter(has_native_close, set(map(type, things))))
    return [thing for thing in things if type(thing) in kinds]


def flush_everything() -> None:
    """For a job that has frozen its own objects, which then look like preloaded ones."""
    gc.unfreeze()
    for stream in [thing for thing in gc.get_objects() if IO_BASE in type(thing).__mro__]:
        attempt(stream.flush)
    gc.collect()


class Survivors:
    def __init__(self) -> None:
        self._in_use: list[object] = []
        self._preloaded: list[object] = []
        self.note_start()

    def note_preloads(self) -> None:
        self._preloaded = closable(_native.untracked_globals())

    def note_start(self) -> None:
        self._marker: list[object] = []  # the collector lists it, unless the job calls gc.freeze

    def note_daemon_threads(self) -> None:
        """The interpreter leaves alone what those are using. They may hold its locks for ever."""
        frames = sys._current_frames()
        own = sys._getframe()
        for frame in frames.values():
            while frame is not None and frame is not own:
                self._in_use += frame.f_locals.values()
                frame = frame.f_back  # type: ignore[assignment]
        frames.clear()

    def finalize(self, has_open_files: object) -> None:
        objects = gc.get_objects()
        unseen = set(map(id, objects))
        if id(self._marker) not in unseen:
            return flush_everything()
        # The interpreter empties a module that is still in use, so a thread keeps nothing there.
        modules = [thing for thing in objects if type(thing) is type(sys)]
        emptied = unseen.intersection(map(id, modules + gc.get_referents(*modules)))
        unseen -= emptied
        owners_first([*self._in_use, sys.__stdin__, sys.__stdout__, sys.__stderr__], unseen)
        order = owners_first(reversed(objects), unseen | emptied)
        for thing in order:
            _native.finalize(thing)
        if has_open_files:
            self._close_native(order)

    def _close_native(self, tracked: list[Any]) -> None:
        """For an extension's object that does its last work as it is freed, such as a database."""
        hidden = [thing for thing in gc.get_referents(*tracked) if not gc.is_tracked(thing)]
        done = set(map(id, self._preloaded))
        for thing in closable(tracked + hidden + _native.untracked_globals()):
            if id(thing) not in done:
                done.add(id(thing))
                attempt(lambda: thing.close())
