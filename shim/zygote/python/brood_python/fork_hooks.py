"""The hooks that preloads give to os.register_at_fork."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable

STANDARD = ("random", "threading", "logging", "concurrent.futures.thread", "asyncio.events")


class ForkHooks:
    """Holds the operator's after_in_child hooks back until there is a job.

    A spare could keep neither a thread nor a file that they opened. The standard library's hooks
    need neither, and run early.
    """

    def __init__(self) -> None:
        self.packages: set[str] = set()  # those that have such a hook
        self._held: list[Callable[[], object]] | None = []
        self._register = os.register_at_fork
        self.watch()

    def watch(self) -> None:
        setattr(os, "register_at_fork", self._register_held)

    def _register_held(self, **hooks: Any) -> None:
        hook = hooks.get("after_in_child")
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if callable(hook) and caller not in STANDARD:
            self.packages.add(caller.partition(".")[0])
            zygote = os.getpid()
            # A spare's parent is outside its pid namespace, unlike that of a preload's own fork.
            hooks["after_in_child"] = lambda: (
                hook() if self._held is None or os.getppid() == zygote else self._held.append(hook))
        self._register(**hooks)

    def stop_watching(self) -> None:
        setattr(os, "register_at_fork", self._register)

    def run_held(self) -> None:
        held, self._held = self._held, None
        for hook in held or ():
            try:
                hook()
            except Exception as error:
                print(f"Exception ignored in: {hook!r}", file=sys.stderr)
                sys.__excepthook__(type(error), error, error.__traceback__)
