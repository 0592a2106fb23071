"""A subinterpreter starts from the command line that the process began with, which is the zygote's.

CPython has no way to change that, so each new one is given the job's as it is made.
"""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ADOPT = "import sys; sys.argv[:], sys.orig_argv[:], sys.path[:], sys.dont_write_bytecode = {!a}"


class Subinterpreters:
    def __init__(self) -> None:
        self._start: object = None
        self._module: Any = None
        if sys.hexversion < 0x030E0000:  # which made them public
            return
        try:
            self._module = __import__("_interpreters")
        except ImportError:
            return
        self._create, self._module.create = self._module.create, self._create_for_job

    def note_start(self, command: list[str]) -> None:
        if self._module is not None:
            self._start = (sys.argv[:], command, sys.path[:], sys.dont_write_bytecode)

    def _create_for_job(self, *arguments: Any, **options: Any) -> Any:
        interpreter = self._create(*arguments, **options)
        if self._start is not None:
            self._module.run_string(interpreter, ADOPT.format(self._start))
        return interpreter
