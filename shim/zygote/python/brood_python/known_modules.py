"""What Brood knows about particular Python modules. tests/libraries/table.py has a case for each.

What it knows about native libraries is in shim/zygote/known_libraries.cpp.
"""

from __future__ import annotations

import os
import sys

from . import pools
from .channels import EventLoops, Pipes
from .leftovers import attempt, find_instances

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Callable
    Step = Callable[[Any], object]

# A seed that torch drew from the system is nearly always larger, and one that a user gave is not.
LARGEST_USUAL_SEED = 2**32


class Known:
    """Each step is called with the module, if that was preloaded."""

    def __init__(self, *, settle: Step | None = None, renew: Step | None = None,
                 start: Step | None = None, dispensable_threads: bool = False) -> None:
        self.settle = settle  # in the zygote, after preloading
        self.renew = renew  # in each spare, which can keep no thread and no file
        self.start = start  # in each job, and in a child zygote before it preloads
        self.dispensable_threads = dispensable_threads  # a fork does well without those it starts


def forgets(*names: str) -> Step:
    """For what a module has remembered of the zygote's host, and looks up again if it is None."""
    return lambda module: module.__dict__.update(
        {name: None for name in names if name in module.__dict__})


def settle_tempfile(tempfile: Any) -> None:
    tempfile._name_sequence = None
    if tempfile.tempdir in tempfile._candidate_tempdir_list():
        tempfile.tempdir = None


def renew_process(process: Any) -> None:
    process._current_process.authkey = os.urandom(32)
    process._current_process._config.pop("tempdir", None)
    process._children.clear()


class RustClosure:
    """Equal to any function that a Rust extension has made as it ran."""

    def __eq__(self, other: object) -> bool:
        return getattr(other, "__name__", None) == "pyo3-closure"


def drop_polars_exit_handler(_: object) -> None:
    """It would wait for the thread that deletes spilled files, which go with the job anyway."""
    __import__("atexit").unregister(RustClosure())


def end_idle_context(zmq: Any) -> None:
    """Context.instance() makes another in a fork."""
    if not any(not socket.closed for socket in zmq.Context._instance._sockets):
        zmq.Context._instance.term()


def renew_hub(hub: Any) -> None:
    if hub._get_hub() is not None:
        hub.reinit()


def reseed_torch(torch: Any) -> None:
    if torch.default_generator.initial_seed() > LARGEST_USUAL_SEED:
        torch.default_generator.seed()


class DuckDB:
    """Each connection has a pool of threads, and a random generator."""

    def __init__(self) -> None:
        self._threads: dict[Any, int] = {}  # by connection

    def settle(self, duckdb: Any) -> None:
        default = duckdb.default_connection()
        # A cursor is a new connection, seeded in full. It lacks only the temporary tables.
        self._can_be_new = not default.execute(
            "select 1 from information_schema.tables where table_catalog = 'temp'").fetchall()
        for connection in {default, *find_instances(duckdb.DuckDBPyConnection)}:
            attempt(bound(self._stop, connection))

    def _stop(self, connection: Any) -> None:
        threads, = connection.execute("select current_setting('threads')").fetchone()
        connection.execute("set threads = 1")
        self._threads.setdefault(connection, threads)

    def start(self, duckdb: Any) -> None:
        for connection, threads in self._threads.items():
            if threads > 1:
                connection.execute(f"set threads = {threads}")
            seed = int.from_bytes(os.urandom(7), "big") / 2**55 - 1
            connection.execute(f"select setseed({seed!r})").fetchall()
        if self._can_be_new:
            duckdb.set_default_connection(duckdb.default_connection().cursor())


DUCKDB, LOOPS, PIPES = DuckDB(), EventLoops(), Pipes()

# In order: a pool is stopped before the processes that look after it.
KNOWN = {
    "tempfile": Known(settle=settle_tempfile),
    "uuid": Known(settle=forgets("_node")),
    "platform": Known(settle=forgets("_uname_cache")),
    "threading": Known(renew=lambda threading: threading.main_thread()._set_native_id()),
    "asyncio.selector_events": Known(settle=LOOPS.settle, start=LOOPS.start),
    "joblib.externals.loky.reusable_executor": Known(settle=pools.stop_reusable_executor),
    "joblib.externals.loky.backend.resource_tracker": Known(settle=pools.stop_resource_tracker),
    "multiprocessing.synchronize": Known(settle=pools.unlink_semaphores),
    "multiprocessing.forkserver": Known(settle=pools.stop_fork_server),
    "multiprocessing.resource_tracker": Known(settle=pools.stop_resource_tracker),
    "multiprocessing.connection": Known(settle=PIPES.settle, start=PIPES.start),
    "multiprocessing.process": Known(renew=renew_process),
    "django.core.mail.utils": Known(settle=lambda utils: vars(utils.DNS_NAME).clear()),
    "duckdb": Known(settle=DUCKDB.settle, start=DUCKDB.start),
    "gevent.hub": Known(start=renew_hub),
    "zmq": Known(settle=end_idle_context),
    "polars": Known(settle=drop_polars_exit_handler),
    "torch": Known(renew=reseed_torch),
    "sentry_sdk": Known(dispensable_threads=True),  # it starts others where its pid has changed
    "tqdm": Known(dispensable_threads=True),  # its monitor only makes a stalled bar redraw
}


def has_dispensable_threads(package: str) -> bool:
    return package in KNOWN and KNOWN[package].dispensable_threads


def bound(step: Step, subject: object) -> Callable[[], object]:
    return lambda: step(subject)


class KnownModules:
    """A step that fails has met a version, or a module of that name, that it does not know."""

    def __init__(self) -> None:
        self._renewals: list[Callable[[], object]] = []
        self._starts: list[Callable[[], object]] = []

    def settle(self) -> None:
        loaded = [(known, sys.modules[name]) for name, known in KNOWN.items()
                  if sys.modules.get(name) is not None]
        for known, module in loaded:
            if known.settle:
                attempt(bound(known.settle, module))
        self._renewals = [bound(known.renew, module) for known, module in loaded if known.renew]
        self._starts = [bound(known.start, module) for known, module in loaded if known.start]

    def has_starts(self) -> bool:
        return bool(self._starts)

    def renew(self) -> None:
        for step in self._renewals:
            attempt(step)

    def start(self) -> None:
        for step in self._starts:
            attempt(step)
