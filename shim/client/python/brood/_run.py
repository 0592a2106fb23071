"""run() and run_async()."""

from __future__ import annotations

import base64
import locale
import math
import os
from subprocess import DEVNULL, PIPE
from typing import TYPE_CHECKING, Any, Callable, Mapping, Sequence, TypeVar, Union

from ._exchange import Exchange, Stream, find_socket
from ._outcome import BroodError, CompletedJob, JobTimeout

if TYPE_CHECKING:
    from typing_extensions import ParamSpec

    _Parameters = ParamSpec("_Parameters")

Word = Union[str, bytes, "os.PathLike[str]", "os.PathLike[bytes]"]
Option = Union[None, int, float, Word, Sequence[Word]]
_Returned = TypeVar("_Returned")

# What a job may put in this process's memory, unless its `output` option says otherwise.
_MOST_OUTPUT = 64 << 20


def encode_word(word: Word) -> object:
    data = os.fsencode(word)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data).decode()}


def _option(name: str, value: Option) -> object:
    if isinstance(value, (int, float)):
        if name in ("timeout", "cpu_time"):
            return f"{max(math.ceil(value * 1000), 1)}ms"
        return f"{value:o}" if name == "umask" else value
    if isinstance(value, (str, bytes, os.PathLike)):
        return encode_word(value)
    return None if value is None else [encode_word(item) for item in value]


class _Job:
    """The arguments of run(), checked."""

    def __init__(
        self,
        args: Word | Sequence[Word],
        *,
        zygote: str | None = None,
        tenant: str | None = None,
        socket: str | os.PathLike[str] | None = None,
        input: str | bytes | None = None,
        stdin: Stream = None,
        stdout: Stream = None,
        stderr: Stream = None,
        capture_output: bool = False,
        shell: bool = False,
        cwd: Word | None = None,
        env: Mapping[str, str] | None = None,
        timeout: float | None = None,
        check: bool = False,
        text: bool = False,
        encoding: str | None = None,
        errors: str | None = None,
        **options: Option,
    ) -> None:
        if input is not None and stdin is not None:
            raise ValueError("give input or stdin, not both")
        if capture_output and (stdout is not None or stderr is not None):
            raise ValueError("give capture_output, or stdout and stderr, not both")
        self.args, self.timeout, self.check = args, timeout, check
        self.socket = find_socket(socket)
        self.is_text = bool(text or encoding or errors)
        self.encoding = encoding or locale.getpreferredencoding(False)
        self.errors = errors

        if input is not None and isinstance(input, str) != self.is_text:
            raise TypeError("input must be str in text mode, and bytes otherwise")
        if isinstance(input, str):
            input = input.encode(self.encoding, errors or "strict")
        self.input = input or b""
        if stdin is None:
            stdin = DEVNULL if input is None else PIPE
        self.stdio = (stdin, PIPE, PIPE) if capture_output else (stdin, stdout, stderr)

        argv = [args] if isinstance(args, (str, bytes, os.PathLike)) else list(args)
        if shell:
            argv = ["/bin/sh", "-c", *argv]
        if cwd is not None:
            options["workdir"] = cwd
        if env is not None:
            if any("=" in name for name in env):
                raise ValueError("env: a name holds '='")
            options["env"] = [f"{name}={value}" for name, value in env.items()]
        options["timeout"] = timeout
        self.most_output = _MOST_OUTPUT if options.get("output") is None else None
        self.request = {
            "op": "run",
            "zygote": zygote,
            "tenant": tenant,
            "argv": [encode_word(word) for word in argv],
            "options": {name: _option(name, value) for name, value in options.items()},
        }

    def _captured(self, data: bytearray | None) -> Any:
        if data is None:
            return None
        if not self.is_text:
            return bytes(data)
        # Not strict: a job must not be able to hide its verdict behind a UnicodeDecodeError.
        text = data.decode(self.encoding, self.errors or "replace")
        return text.replace("\r\n", "\n").replace("\r", "\n")

    def conclude(self, reply: dict[str, Any], output: dict[int, bytearray]) -> CompletedJob[Any]:
        stdout, stderr = (self._captured(output.get(number)) for number in (1, 2))
        job: CompletedJob[Any] = CompletedJob(self.args, reply, stdout, stderr)
        if job.verdict == "error":
            raise BroodError(job.message)
        if job.verdict == "timeout" and self.timeout is not None:
            raise JobTimeout(job, self.timeout)
        if self.check:
            job.check_returncode()
        return job


def _with_parameters_of(
    model: Callable[_Parameters, object]
) -> Callable[[Callable[..., _Returned]], Callable[_Parameters, _Returned]]:
    """Shows type checkers and help() the parameters that a function passes on to `model`."""

    def decorate(function: Callable[..., _Returned]) -> Callable[_Parameters, _Returned]:
        setattr(function, "__wrapped__", model)
        return function

    return decorate


@_with_parameters_of(_Job)
def run(*args: Any, **keywords: Any) -> CompletedJob[Any]:
    """Runs a job in a fresh sandbox and waits for it, as subprocess.run does for a process.

    Further keywords are Brood's options, such as memory="64M" or cpu_time=1.5. The job inherits
    neither stdin nor the environment. An exception, KeyboardInterrupt included, cancels it.
    """
    job = _Job(*args, **keywords)
    with Exchange(job.most_output) as exchange:
        exchange.start(job.socket, job.request, job.stdio, job.input)
        reply = exchange.wait()
    return job.conclude(reply, exchange.output)


@_with_parameters_of(_Job)
async def run_async(*args: Any, **keywords: Any) -> CompletedJob[Any]:
    """run() for asyncio. It uses no thread. Cancelling the task cancels the job."""
    job = _Job(*args, **keywords)
    with Exchange(job.most_output) as exchange:
        exchange.start(job.socket, job.request, job.stdio, job.input)
        reply = await exchange.wait_async()
    return job.conclude(reply, exchange.output)
