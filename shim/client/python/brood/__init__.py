"""Runs programs and Python functions in fresh sandboxes, through a Brood daemon.

    job = brood.run(["sort"], input="b\\na\\n", capture_output=True, text=True, memory="64M")
    job = await brood.run_async(["-c", "import pandas"], zygote="py", timeout=2)
    with brood.Executor("py") as executor:
        squares = list(executor.map(lambda n: n * n, range(10)))
"""

from subprocess import DEVNULL, PIPE, STDOUT

from ._executor import Executor
from ._outcome import BroodError, Busy, CompletedJob, JobFailed, JobTimeout, Refused
from ._results import BadResult, RemoteError
from ._run import run, run_async
from ._shipping import Remote
from ._tenants import (
    OwnedZygote,
    add_zygote,
    add_zygote_async,
    remove_tenant,
    remove_zygote,
    zygotes,
)

__all__ = [
    "DEVNULL",
    "PIPE",
    "STDOUT",
    "BadResult",
    "BroodError",
    "Busy",
    "CompletedJob",
    "Executor",
    "JobFailed",
    "JobTimeout",
    "OwnedZygote",
    "Refused",
    "Remote",
    "RemoteError",
    "add_zygote",
    "add_zygote_async",
    "remove_tenant",
    "remove_zygote",
    "run",
    "run_async",
    "zygotes",
]
