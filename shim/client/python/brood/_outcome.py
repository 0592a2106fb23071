"""How a job ended, and the errors that say so."""

from __future__ import annotations

import subprocess
from typing import Any, AnyStr, Mapping


class BroodError(subprocess.SubprocessError):
    """Brood failed, or could not be reached. Every error of this package is one of these."""


class Refused(BroodError):
    """The job never ran, or a request about a tenant failed."""


class Busy(Refused):
    """The job never ran, and the same request may pass later."""


class CompletedJob(subprocess.CompletedProcess[AnyStr]):
    """A CompletedProcess with Brood's verdict and figures. Times are in seconds.

    `returncode` is 0 only for the verdict "ok", and -N for a job that signal N ended.
    """

    def __init__(self, args: Any, reply: Mapping[str, Any], stdout: Any, stderr: Any) -> None:
        self.id: str = reply["id"]
        self.verdict: str = reply["verdict"]
        self.signal: int | None = reply.get("signal")
        self.syscall: str | None = reply.get("syscall")
        self.message: str | None = reply.get("message")
        self.wall_time: float = reply["wall_us"] / 1e6
        self.cpu_time: float = reply["cpu_us"] / 1e6
        self.queued_time: float = reply["queued_us"] / 1e6
        self.memory_peak_bytes: int = reply["memory_peak_bytes"]
        self.warm: bool = reply["warm"]
        self.preloaded: bool = reply.get("preloaded", False)
        self.cold_reason: str | None = reply.get("cold_reason")
        super().__init__(args, -self.signal if self.signal else reply["exit_code"], stdout, stderr)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, verdict={self.verdict!r})"

    def check_returncode(self) -> None:
        if self.verdict != "ok":
            raise JobFailed(self)


class JobFailed(subprocess.CalledProcessError, BroodError):
    """A job's verdict was not "ok"."""

    def __init__(self, job: CompletedJob[Any]) -> None:
        super().__init__(job.returncode, job.args, job.stdout, job.stderr)
        self.args = (job,)
        self.job = job

    def __str__(self) -> str:
        job = self.job
        detail = job.syscall or job.message or f"return code {job.returncode}"
        return f"job {job.id} ended with the verdict {job.verdict!r} ({detail})"


class JobTimeout(subprocess.TimeoutExpired, BroodError):
    """A job reached the timeout that its caller gave."""

    def __init__(self, job: CompletedJob[Any], timeout: float) -> None:
        super().__init__(job.args, timeout, job.stdout, job.stderr)
        self.args = (job, timeout)
        self.job = job

    def __str__(self) -> str:
        return f"job {self.job.id} timed out after {self.timeout} seconds"
