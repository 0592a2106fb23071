"""What preloading leaves behind that belongs to the zygote, and must not pass for a job's own."""

from __future__ import annotations

import _signal  # type: ignore[import]
import gc
import io
import os
import sys
import time
from _weakref import ref

from . import _native, pools

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable

IO_BASE: type = sys.modules["_io"]._IOBase


def loaded(module: str, name: str) -> Any:
    """A member of a module, or None unless that module was preloaded."""
    return getattr(sys.modules.get(module), name, None)


def open_descriptors() -> set[str]:
    listed = os.listdir("/proc/self/fd")  # with the one that lists them
    return {name for name in listed if os.path.lexists(f"/proc/self/fd/{name}")}


def has_finalizer(kind: type) -> bool:
    return IO_BASE not in kind.__mro__ and any("__del__" in vars(base) for base in kind.__mro__)


def attempt(action: Callable[[], Any]) -> Any:
    """For objects of the operator's, which may be closed, detached or half made."""
    try:
        return action()
    except Exception:
        return None


def find_instances(kind: type) -> list[Any]:
    """Also of a type that is hidden from the collector, as a dict of such objects may be."""
    held = gc.get_referents(*gc.get_objects())
    held += gc.get_referents(*[thing for thing in held if not gc.is_tracked(thing)])
    kinds = {found for found in set(map(type, held)) if kind in found.__mro__}
    return list({id(thing): thing for thing in held if type(thing) in kinds}.values())


def warn_of_closing(descriptor: int | None) -> None:
    name = attempt(lambda: os.readlink(f"/proc/self/fd/{descriptor}"))
    if name:
        _native.warn(f"jobs will find {name} closed (descriptor {descriptor}); open it in the job")


def identity_of(descriptor: int) -> tuple[int, int]:
    info = os.fstat(descriptor)
    return info.st_mode, info.st_size


class Objects:
    """Preloaded objects that own a descriptor, or have something to do at exit."""

    def __init__(self) -> None:
        self._own_descriptors = open_descriptors()
        self._settled_descriptors = self._own_descriptors
        self._immortal: list[object] = []
        self._mortal: list[ref[Any]] = []
        self._writers: list[ref[Any]] = []
        # By descriptor: the files or databases that may be reading from it, and what it is open on.
        self._readers: dict[int, tuple[list[Any], tuple[int, int]]] = {}

    def settle(self, objects: list[Any]) -> None:
        # Not by isinstance, which would wake a proxy.
        by_type: dict[type, list[Any]] = {}
        for thing in objects:
            by_type.setdefault(type(thing), []).append(thing)

        def instances(*bases: type | None) -> list[Any]:
            return [thing for kind, things in by_type.items()
                    if any(base in kind.__mro__ for base in bases) for thing in things]

        for executor in instances(loaded("concurrent.futures.thread", "ThreadPoolExecutor")):
            attempt(lambda: pools.stop_thread_pool(executor))
        self._disown_temporary_files(instances(loaded("tempfile", "_TemporaryFileCloser")))
        self._settle_streams(instances(IO_BASE))
        for socket in instances(loaded("_socket", "socket")):
            warn_of_closing(attempt(socket.fileno))
            attempt(lambda: loaded("_socket", "socket").close(socket))
        finalizing = [thing for kind, things in by_type.items() if has_finalizer(kind)
                      for thing in things]
        if open_descriptors() - self._own_descriptors:
            self._settle_opaque_owners(gc.get_referents(*objects))
        self._settled_descriptors = open_descriptors()
        if self._settled_descriptors - self._own_descriptors - set(map(str, self._readers)):
            # Any of them might close one of those numbers, which by then is a file of the job's.
            self._immortal += finalizing
        else:
            self._mortal = [*filter(None, (attempt(lambda: ref(thing)) for thing in finalizing))]

    def note_own_descriptors(self) -> None:
        """Those that were opened since `settle` are the zygote library's."""
        self._own_descriptors |= open_descriptors() - self._settled_descriptors

    def close_lost_readers(self) -> None:
        """In the job, which has opened again those read-only files that it can see."""
        for number, (readers, identity) in self._readers.items():
            found = attempt(lambda: identity_of(number))
            if found == identity:
                continue
            kept = found and os.dup(number)  # a service's socket has that number
            for reader in readers:
                attempt(reader.close)
            if kept:
                os.dup2(kept, number)
                os.close(kept)
        self._readers.clear()

    def may_own_descriptors(self) -> bool:
        return bool(self._immortal or self._readers or open_descriptors() - self._own_descriptors)

    def with_last_words(self) -> list[Any]:
        things = [reference() for reference in self._mortal + self._writers]
        return [thing for thing in things if thing is not None]

    def has_last_words(self) -> bool:
        return bool(self._mortal or self._writers)

    def finalize(self) -> None:
        """Stands in for the end of the interpreter, in a job that exits without it."""
        for reference in self._mortal:
            _native.finalize(reference())
        for reference in self._writers:
            attempt(lambda: getattr(reference(), "flush")())

    def _settle_streams(self, streams: list[Any]) -> None:
        numbers = [attempt(stream.fileno) for stream in streams]
        for stream, number in zip(streams, numbers):
            if number is not None and attempt(stream.writable):
                attempt(stream.flush)
        standard = [layer for text in (sys.__stdout__, sys.__stderr__)
                    for layer in (text, attempt(lambda: text.buffer))]
        for stream, number in zip(streams, numbers):
            if isinstance(stream, io.FileIO):
                if number not in (None, 0, 1, 2):
                    self._settle_file(stream, number)
            elif number in (1, 2) and not any(stream is layer for layer in standard):
                self._writers.append(ref(stream))

    def _settle_file(self, stream: io.FileIO, number: int) -> None:
        identity = attempt(lambda: identity_of(number))
        if identity and not stream.writable() and stream.closefd:
            self._readers[number] = ([stream], identity)
            return
        if stream.closefd:
            warn_of_closing(number)
        attempt(stream.close)  # the bottom layer only: the others might add a trailer to the file

    def _settle_opaque_owners(self, referents: list[Any]) -> None:
        """These types can be hidden from the collector, but not from the objects that hold them."""
        database, mapping = loaded("_sqlite3", "Connection"), loaded("mmap", "mmap")
        for thing in referents:
            kinds = type(thing).__mro__
            if loaded("select", "epoll") in kinds:
                warn_of_closing(attempt(thing.fileno))
                thing.close()
            elif mapping in kinds:
                self._immortal.append(thing)  # its memory stays valid
            elif database in kinds:
                attempt(lambda: self._settle_database(thing))

    def _settle_database(self, connection: Any) -> None:
        files = {row[2] for row in connection.execute("pragma database_list")} - {""}
        numbers = [int(name) for name in open_descriptors()
                   if os.readlink(f"/proc/self/fd/{name}") in files]
        # The kernel shows a descriptor's mode as that of its link.
        if any(os.lstat(f"/proc/self/fd/{number}").st_mode & 0o200 for number in numbers):
            _native.warn(f"jobs will find the database {max(files)} closed; connect to it in the "
                         "job, or read-only")
            connection.close()
            return
        for number in numbers:
            self._readers.setdefault(number, ([], identity_of(number)))[0].append(connection)

    @staticmethod
    def _disown_temporary_files(closers: list[Any]) -> None:
        for closer in closers:
            closer.delete = False
        removers = [os.unlink, os.remove, os.rmdir, *filter(None, [loaded("shutil", "rmtree")])]
        if "atexit" in sys.modules:
            for remover in removers:
                sys.modules["atexit"].unregister(remover)
        folder = loaded("tempfile", "TemporaryDirectory")
        registry = getattr(loaded("weakref", "finalize"), "_registry", {})
        for finalizer, entry in list(registry.items()):
            if type(entry.weakref()) is folder or entry.func in removers:
                finalizer.detach()


def note_start() -> None:
    """In the job: when and where it began."""
    if "logging" in sys.modules:
        now = time.time_ns() if sys.hexversion >= 0x030D0000 else time.time()
        setattr(sys.modules["logging"], "_startTime", now)
    if "multiprocessing.process" in sys.modules:
        setattr(sys.modules["multiprocessing.process"], "ORIGINAL_DIR", os.getcwd())


def restore_signals() -> None:
    """In the spare, where every signal is at its default: sets what CPython sets as it starts."""
    for number in _signal.valid_signals():
        if _signal.getsignal(number) not in (_signal.SIG_DFL, None):
            _signal.signal(number, _signal.SIG_DFL)
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    _signal.signal(_signal.SIGPIPE, _signal.SIG_IGN)
    _signal.signal(_signal.SIGXFSZ, _signal.SIG_IGN)
    _signal.set_wakeup_fd(-1)
    faulthandler = sys.modules.get("faulthandler")
    if faulthandler is not None and faulthandler.disable():
        faulthandler.enable(2)
