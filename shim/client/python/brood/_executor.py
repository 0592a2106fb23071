"""An Executor that makes each call in a sandbox of its own."""

from __future__ import annotations

import concurrent.futures
import os
from subprocess import PIPE
from typing import TYPE_CHECKING, Any, Callable, Iterable, Mapping, TypeVar

from ._exchange import Stream
from ._guest import name_of
from ._results import unpack
from ._run import run
from ._shipping import pack

if TYPE_CHECKING:
    from typing_extensions import ParamSpec

    _Parameters = ParamSpec("_Parameters")

_Returned = TypeVar("_Returned")


class Executor(concurrent.futures.Executor):
    """Makes each call in a fresh fork of a `python` zygote, up to `max_workers` at once.

    A call may return plain data, and instances of the dataclasses, named tuples and enums in
    `classes`. It may raise built-in exceptions and those in `classes`; any other arrives as
    RemoteError. A job that crashes or reaches a limit fails its own future with JobFailed, and no
    other. What a call prints goes to `stderr`. Further keywords are options, as for run().
    """

    def __init__(
        self,
        zygote: str,
        max_workers: int | None = None,
        *,
        tenant: str | None = None,
        socket: str | os.PathLike[str] | None = None,
        classes: Iterable[type] = (),
        stderr: Stream = None,
        env: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:
        self._classes = {name_of(kind): kind for kind in classes}
        self._keywords = dict(
            options, zygote=zygote, tenant=tenant, socket=socket, stderr=stderr, env=env
        )
        if max_workers is None:
            max_workers = len(os.sched_getaffinity(0))
        # Each thread only waits for its job.
        self._threads = concurrent.futures.ThreadPoolExecutor(max_workers, "brood")

    def submit(
        self,
        fn: Callable[_Parameters, _Returned],
        /,
        *args: _Parameters.args,
        **kwargs: _Parameters.kwargs,
    ) -> concurrent.futures.Future[_Returned]:
        """Takes a copy of the arguments now, and raises at once if they cannot be pickled."""
        return self._threads.submit(self._call, *pack((fn, args, kwargs), list(self._classes)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait, cancel_futures=cancel_futures)

    def _call(self, argv: list[str], packed: bytes) -> Any:
        job = run(argv, input=packed, stdout=PIPE, check=True, **self._keywords)
        return unpack(job.stdout, self._classes)
