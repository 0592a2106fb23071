"""sys.stdin, sys.stdout and sys.stderr, which CPython fits to its descriptors as it starts.

They are initialized again in place, because preloaded code may have kept references to them.
"""

from __future__ import annotations

import io
import sys

from .arguments import NeedsColdStart

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Stream:
    def __init__(self, descriptor: int, text: Any) -> None:
        self._descriptor = descriptor
        self._mode = "wb" if descriptor else "rb"
        self._text = text
        self._buffer = text.buffer
        self._name = text.name
        self._had_line_buffering = text.line_buffering
        # A FileIO never forgets whether it can seek, so the job needs one that was never asked.
        self._for_rehearsal = getattr(self._buffer, "raw", self._buffer)
        self._for_job = io.FileIO(descriptor, self._mode, closefd=False)
        self._references = sys.getrefcount(self._buffer)

    def adopt(self, in_job: bool, unbuffered: bool, encoding: str, errors: str) -> None:
        """An empty `encoding` or `errors` keeps what the zygote has."""
        text, buffer = self._text, self._buffer
        raw: Any = self._for_job if in_job else self._for_rehearsal
        if self._for_rehearsal.closed:
            return
        raw.__init__(self._descriptor, self._mode, closefd=False)
        raw.name = self._name
        is_direct = unbuffered and self._descriptor != 0
        if is_direct and not isinstance(buffer, io.FileIO):
            if text.buffer is None or sys.getrefcount(self._buffer) > self._references + 1:
                raise NeedsColdStart("the job asks for unbuffered output, and a preload holds the "
                                     "stream's buffer")
        elif not is_direct:
            size = raw._blksize
            if sys.hexversion >= 0x030E0000:
                size = max(size, io.DEFAULT_BUFFER_SIZE)
            buffer.__init__(raw, size)
        if text.buffer is None:  # a preload has detached it, to wrap the buffer anew
            return
        is_stderr = self._descriptor == 2
        by_line = (is_stderr or text.line_buffering > self._had_line_buffering or raw.isatty())
        text.__init__(raw if is_direct else buffer, encoding or text.encoding,
                      errors if errors and not is_stderr else text.errors, "\n",
                      by_line and not unbuffered, unbuffered or text.write_through)

    def forget_descriptor(self) -> None:
        """In a child zygote, whose streams may be of another kind than its parent's."""
        if not self._for_rehearsal.closed:
            self._for_rehearsal = io.FileIO(self._descriptor, self._mode, closefd=False)

    def let_go(self) -> None:
        """Finalization flushes a stream by dropping the last reference to it."""
        self._text = self._buffer = None


def standard_streams() -> list[Stream]:
    return [Stream(*pair) for pair in enumerate((sys.stdin, sys.stdout, sys.stderr))]
