"""Objects whose descriptors lead only back to this process. Each job gives them new ones."""

from __future__ import annotations

import os
import stat
import sys

from .leftovers import attempt, find_instances, warn_of_closing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class EventLoops:
    def __init__(self) -> None:
        self._loops: list[Any] = []
        self._current: Any = None

    def settle(self, selector_events: Any) -> None:
        policy = sys.modules["asyncio.events"]._event_loop_policy
        self._loops, self._current = [], policy and policy._local._loop
        for loop in find_instances(selector_events.BaseSelectorEventLoop):
            if not loop.is_closed() and loop._ssock is not None:
                loop._close_self_pipe()
                loop._selector.close()
                self._loops.append(loop)

    def start(self, _: object) -> None:
        for loop in self._loops:
            loop._selector = type(loop._selector)()
            loop._make_self_pipe()
        if self._current in self._loops:  # which asyncio forgets in a fork, from 3.12 on
            sys.modules["asyncio.events"].set_event_loop(self._current)


class Pipes:
    """Those of multiprocessing's queues, and so of a process pool that has not been used yet."""

    def __init__(self) -> None:
        self._pairs: list[list[Any]] = []

    def settle(self, connection: Any) -> None:
        self._pairs = []
        pipes: dict[int, list[Any]] = {}
        for end in find_instances(connection.Connection):
            if not end.closed:
                pipes.setdefault(os.fstat(end.fileno()).st_ino, []).append(end)
        for ends in pipes.values():
            ends.sort(key=lambda end: bool(end.writable))
            is_whole = ([end.writable for end in ends] == [False, True] and not ends[0].poll()
                        and stat.S_ISFIFO(os.fstat(ends[0].fileno()).st_mode))
            if is_whole:
                self._pairs.append(ends)
            for end in ends:
                if not is_whole:
                    warn_of_closing(end.fileno())
                attempt(end.close)

    def start(self, _: object) -> None:
        for reader, writer in self._pairs:
            reader._handle, writer._handle = os.pipe()
