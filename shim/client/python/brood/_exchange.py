"""One request's connection and pipes. Its handlers never wait, so any event loop can drive it."""

from __future__ import annotations

import array
import contextlib
import json
import logging
import os
import select
import signal
import socket
from subprocess import DEVNULL, PIPE, STDOUT
from typing import IO, Any, Callable, Union

from ._outcome import BroodError, Busy, Refused

Stream = Union[None, int, IO[Any]]

_SYSTEM_SOCKET = "/run/brood/brood.sock"
_LONGEST_ADDRESS = 107
_CHUNK_BYTES = 1 << 16
_KILL = b'{"op":"kill","tag":1,"signal":9}\n'


def default_socket() -> str:
    """The socket of this user's own daemon if there is one, or else the system's."""
    places = {
        "XDG_RUNTIME_DIR": "brood",
        "XDG_STATE_HOME": "brood",
        "HOME": ".local/state/brood",
    }
    for variable, folder in places.items():
        base = os.environ.get(variable, "")
        if os.path.isabs(base):
            own = os.path.join(base, folder, "brood.sock")
            return own if os.geteuid() != 0 and os.path.exists(own) else _SYSTEM_SOCKET
    return _SYSTEM_SOCKET


def find_socket(given: str | os.PathLike[str] | None) -> str:
    return os.fspath(given or os.environ.get("BROOD_SOCKET") or default_socket())


def _connect(connection: socket.socket, path: str) -> None:
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        return connection.connect(path)
    folder = os.open(os.path.dirname(path), os.O_PATH | os.O_DIRECTORY)
    try:
        connection.connect(f"/proc/self/fd/{folder}/{os.path.basename(path)}")
    finally:
        os.close(folder)


class Exchange:
    """Call the handler in `readers` or `writers` of each descriptor that is ready, until there is a
    `reply`. Leaving the `with` block closes the connection, which cancels a job that still runs.
    """

    def __init__(self, most_output: int | None) -> None:
        self.readers: dict[int, Callable[[int], object]] = {}
        self.writers: dict[int, Callable[[int], object]] = {}
        self.reply: dict[str, Any] | None = None
        self.output: dict[int, bytearray] = {}  # by the job's descriptor
        self._room = most_output
        self._overflowed = False
        self._is_job = False
        self._started = False
        self._inbox = b""
        self._outbox = bytearray()
        self._input = memoryview(b"")
        self._unsent_fds: list[int] = []
        self._pipes: dict[int, int] = {}  # from our end to the job's descriptor
        self._owned: set[int] = set()
        self._socket = socket.socket(socket.AF_UNIX)

    def __enter__(self) -> Exchange:
        return self

    def __exit__(self, *exception: object) -> None:
        # A forked child may hold a copy of the socket, and closing ours would not end the job.
        with self._socket, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        for fd in list(self._owned):
            self._close(fd)

    def start(
        self, path: str, request: dict[str, Any], stdio: tuple[Stream, ...], input: bytes
    ) -> None:
        self._is_job = request["op"] == "run"
        self._input = memoryview(input).cast("B")
        for number, stream in enumerate(stdio):
            self._unsent_fds.append(self._open_stream(number, stream))
        try:
            _connect(self._socket, path)
        except OSError as error:
            raise BroodError(f"cannot reach the daemon: {path}: {error.strerror}") from error
        self._socket.setblocking(False)
        self.readers[self._socket.fileno()] = self._receive
        self._post(json.dumps({"tag": 1, **request}).encode() + b"\n")

    def wait(self) -> dict[str, Any]:
        while self.reply is None:
            poller = select.poll()
            for fd in {*self.readers, *self.writers}:
                reading = select.POLLIN if fd in self.readers else 0
                poller.register(fd, reading | (select.POLLOUT if fd in self.writers else 0))
            for fd, _ in poller.poll():
                for handlers in (self.writers, self.readers):
                    if fd in handlers and self.reply is None:
                        handlers[fd](fd)
        return self.reply

    async def wait_async(self) -> dict[str, Any]:
        import asyncio  # slow to import, and most callers never need it

        loop = asyncio.get_running_loop()
        ready: list[tuple[dict[int, Callable[[int], object]], int]] = []
        woken = asyncio.Event()

        def on_ready(handlers: dict[int, Callable[[int], object]], fd: int) -> None:
            ready.append((handlers, fd))
            woken.set()

        while self.reply is None:
            for fd in self.readers:
                loop.add_reader(fd, on_ready, self.readers, fd)
            for fd in self.writers:
                loop.add_writer(fd, on_ready, self.writers, fd)
            try:
                await woken.wait()
            finally:  # before any handler closes its descriptor
                for fd in self.readers:
                    loop.remove_reader(fd)
                for fd in self.writers:
                    loop.remove_writer(fd)
            woken.clear()
            while ready:
                handlers, fd = ready.pop()
                if fd in handlers and self.reply is None:
                    handlers[fd](fd)
        return self.reply

    def _own(self, fd: int) -> int:
        self._owned.add(fd)
        return fd

    def _close(self, fd: int) -> None:
        self.readers.pop(fd, None)
        self.writers.pop(fd, None)
        self._owned.remove(fd)
        os.close(fd)

    def _open_stream(self, number: int, stream: Stream) -> int:
        """Returns a descriptor of our own, which the job gets as `number`."""
        if stream == DEVNULL:
            return self._own(os.open(os.devnull, os.O_RDWR))
        if stream == STDOUT and number == 2:
            stream = self._unsent_fds[1]
        if stream != PIPE:
            fd = number if stream is None else stream
            return self._own(os.dup(fd if isinstance(fd, int) else fd.fileno()))
        ours, theirs = map(self._own, os.pipe())
        if number == 0:
            ours, theirs = theirs, ours
            self.writers[ours] = self._feed
        else:
            self.readers[ours] = self._collect
            self._pipes[ours] = number
            self.output[number] = bytearray()
        os.set_blocking(ours, False)
        return theirs

    def _post(self, line: bytes) -> None:
        self._outbox += line
        self.writers[self._socket.fileno()] = self._send
        self._send(self._socket.fileno())

    def _send(self, fd: int) -> None:
        fds = self._unsent_fds
        rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
        try:
            sent = self._socket.sendmsg([self._outbox], rights, socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return
        except ConnectionError:
            sent = len(self._outbox)  # a daemon that turned us away has said why
        del self._outbox[:sent]
        while fds:
            self._close(fds.pop())
        if not self._outbox:
            del self.writers[fd]

    def _feed(self, fd: int) -> None:
        try:
            self._input = self._input[os.write(fd, self._input):]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self._input = memoryview(b"")
        if not self._input:
            self._close(fd)

    def _collect(self, fd: int) -> bool:
        """Returns whether there may be more to read at once."""
        try:
            data = os.read(fd, _CHUNK_BYTES)
        except BlockingIOError:
            return False
        kept = data[:self._room]
        self.output[self._pipes[fd]] += kept
        if self._room is not None:
            self._room -= len(kept)
        if len(kept) < len(data):
            self._overflowed = True
            self._post(_KILL)
        if data and len(kept) == len(data):
            return True
        del self.readers[fd]
        return False

    def _receive(self, fd: int) -> None:
        try:
            data = self._socket.recv(_CHUNK_BYTES)
        except (BlockingIOError, ConnectionResetError):  # a reset comes ahead of the last words
            return
        if not data:
            raise BroodError("the daemon closed the connection")
        *lines, self._inbox = (self._inbox + data).split(b"\n")
        for line in lines:
            try:
                reply = json.loads(line)
                event = reply["event"]
            except (ValueError, KeyError, TypeError):
                raise BroodError(f"not a daemon's reply: {line[:100]!r}") from None
            self._started |= event == "started"
            for warning in reply.get("warnings", ()):
                logging.getLogger("brood").warning("%s", warning)
            # Once the job has begun, an error can only be about a signal that came too late.
            if event == "error" and not self._started:
                raise (Busy if reply.get("busy") else Refused)(reply["message"])
            if event == "finished" or not self._is_job:
                return self._finish(reply)

    def _finish(self, reply: dict[str, Any]) -> None:
        # No process of the job is left, so what its pipes hold now is all that it wrote.
        for fd in self._pipes:
            while fd in self.readers and self._collect(fd):
                pass
        if self._overflowed:
            reply.update(verdict="output", signal=int(signal.SIGKILL))
        self.reply = reply
