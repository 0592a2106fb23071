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

NATIVE_METHOD = type(str.join)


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
    return IO_BASE not in kind.__mro__ and any(
        type(vars(base).get("close")) is NATIVE_METHOD for base in kind.__mro__)


class Survivors:
    def __init__(self) -> None:
        self._in_use: list[object] = []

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
        owners_first([*self._in_use, sys.__stdin__, sys.__stdout__, sys.__stderr__], unseen)
        order = owners_first(reversed(objects), unseen)
        for thing in order:
            _native.finalize(thing)
        if has_open_files:
            # Such as a database, which does its work as it is freed.
            closable = {kind for kind in set(map(type, order)) if has_native_close(kind)}
            for thing in order:
                if type(thing) in closable:
                    attempt(thing.close)
