"""Tells the zygote library about Python's threads, which all look alike to the kernel."""

from __future__ import annotations

import _thread
import os
import sys
import time

from . import _native
from .fork_hooks import ForkHooks
from .known_modules import has_dispensable_threads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

STANDARD_POOLS = {"asyncio", "concurrent", "multiprocessing"}  # whose hooks restart nothing
EXITING = 0.5  # seconds, for threads that a before-fork hook has told to end


def package_of(frame: FrameType | None) -> str:
    """That of a thread's outermost function of its own. Empty if it has none."""
    package = ""
    while frame is not None:
        name = str(frame.f_globals.get("__name__")).partition(".")[0]
        package = package if name == "threading" else name
        frame = frame.f_back
    return package


def kernel_id(ident: int) -> int:
    return ~time.pthread_getcpuclockid(ident) >> 3  # as the kernel numbers a thread's clock


class Threads:
    def __init__(self, fork_hooks: ForkHooks) -> None:
        self._fork_hooks = fork_hooks
        self._inherited: dict[int, FrameType] = {}
        self._awaited: set[int] = set()
        self.is_zygote_forking = False
        # After the preloads' own hooks, and before the interpreter locks its list of threads.
        os.register_at_fork(before=self._describe)

    def forget_inherited(self) -> None:
        """In a child zygote, whose interpreter still lists the threads that were left behind."""
        self._inherited = sys._current_frames()
        del self._inherited[_thread.get_ident()]

    def _describe(self) -> None:
        is_wanted, self.is_zygote_forking = self.is_zygote_forking, False
        if not is_wanted or not _thread._count():
            return
        named: dict[int, Any] = getattr(sys.modules.get("threading"), "_active", {})
        unwanted = []
        for ident, frame in sys._current_frames().items():
            if ident == _thread.get_ident() or frame is self._inherited.get(ident):
                continue
            thread, package = named.get(ident), package_of(frame)
            # A library with an after_in_child hook has thought of forks, and starts its own.
            is_dispensable = (has_dispensable_threads(package)
                              or package in self._fork_hooks.packages - STANDARD_POOLS)
            _native.describe_thread(getattr(thread, "native_id", None) or kernel_id(ident),
                                    getattr(thread, "name", "unnamed"), package, is_dispensable)
            if thread is not None and not is_dispensable:
                unwanted.append(thread)
        self._await(unwanted)

    def _await(self, threads: list[Any]) -> None:
        """They cannot end while this one holds the interpreter's lock."""
        deadline = time.monotonic() + EXITING
        for thread in threads:
            if thread.native_id not in self._awaited and type(thread).__name__ != "_DummyThread":
                thread.join(max(deadline - time.monotonic(), 0))
                if thread.is_alive():
                    self._awaited.add(thread.native_id)
