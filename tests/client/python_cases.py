"""Cases for the Python package. python_test.cpp runs them, as __main__, with a daemon."""

import abc
import asyncio
import collections
import concurrent.futures
import dataclasses
import datetime
import decimal
import enum
import functools
import importlib.util
import json
import os
import pickle
import signal
import socket
import subprocess
import tempfile
import threading
import time
import traceback
import typing
import unittest
import xml.dom.minidom

import brood


def running_jobs():
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(os.environ["BROOD_SOCKET"])
        connection.sendall(b'{"op":"status"}\n')
        with connection.makefile() as replies:
            return json.loads(replies.readline())["running"]


def wait_for_jobs(count):
    deadline = time.monotonic() + 60
    while running_jobs() != count:
        assert time.monotonic() < deadline, f"gave up waiting for {count} jobs"
        time.sleep(0.005)


class Run(unittest.TestCase):
    def test_agrees_with_subprocess(self):
        both = "echo out; echo err >&2; exit 3"
        for args, keywords in [
            (["cat"], dict(input=bytes(range(256)) * 80_000, capture_output=True)),
            (["cat"], dict(input="é\r\n", stdout=brood.PIPE, text=True)),
            (["true"], dict(input=b"unread" * 100_000)),
            (["printf", "%s", b"\xff\n"], dict(capture_output=True)),
            (["printf", "\\351"], dict(capture_output=True, encoding="latin-1")),
            (both, dict(shell=True, capture_output=True)),
            (both, dict(shell=True, stdout=brood.PIPE, stderr=brood.STDOUT)),
            (both, dict(shell=True, stdout=brood.DEVNULL, stderr=brood.PIPE)),
            ("kill -USR1 $$", dict(shell=True)),
            ("echo $A; pwd; umask",
             dict(shell=True, env={"A": "1 2"}, cwd="/usr", umask=0o27, capture_output=True)),
        ]:
            with self.subTest(args):
                ours, theirs = brood.run(args, **keywords), subprocess.run(args, **keywords)
                self.assertIsInstance(ours, subprocess.CompletedProcess)
                for name in ("args", "returncode", "stdout", "stderr"):
                    self.assertTrue(getattr(ours, name) == getattr(theirs, name), name)

    def test_a_job_says_whether_it_kept_what_was_preloaded(self):
        warm, cold = (brood.run([flag, ""], zygote="py") for flag in ("-c", "-Oc"))
        self.assertEqual((warm.preloaded, warm.cold_reason, cold.preloaded), (True, None, False))
        self.assertIn("-O", cold.cold_reason)

    def test_files_as_stdio(self):
        with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as sink:
            source.write(b"b\na\n")
            source.seek(0)
            brood.run(["sort"], stdin=source, stdout=sink, check=True)
            sink.seek(0)
            self.assertEqual(sink.read(), b"a\nb\n")

    def test_failures_are_subprocess_errors_with_a_verdict(self):
        with self.assertRaises(subprocess.CalledProcessError) as caught:
            brood.run(["tail", "/dev/zero"], memory="16M", check=True)
        self.assertEqual(pickle.loads(pickle.dumps(caught.exception)).job.verdict, "memory")
        with self.assertRaises(subprocess.TimeoutExpired) as caught:
            brood.run(["sleep", "600"], timeout=0.05)
        self.assertEqual(caught.exception.timeout, 0.05)
        self.assertEqual(brood.run("while :; do :; done", shell=True, cpu_time=0.05).verdict,
                         "cpu-time")

    def test_refusals_name_the_cause(self):
        with self.assertRaisesRegex(brood.Refused, "did you mean 'memory'"):
            brood.run(["true"], memroy="1G")
        with self.assertRaisesRegex(brood.Refused, "longer than the limit"):
            brood.run(["true", "a" * (17 << 20)])
        with self.assertRaisesRegex(brood.BroodError, "cannot reach the daemon: /absent"):
            brood.run(["true"], socket="/absent")

    def test_an_error_keeps_a_path_as_text(self):
        with self.assertRaisesRegex(brood.Refused, r"/a\\x1b\[2J"):
            brood.run(["true"], cwd="/a\x1b[2J")

    def test_a_misspelt_profile_is_logged(self):
        with tempfile.NamedTemporaryFile("w") as profile, self.assertLogs("brood") as logs:
            print('{"defaultAction": "SCMP_ACT_ALLOW", "syscall": []}', file=profile, flush=True)
            brood.run(["true"], seccomp=profile.name, check=True)
        self.assertIn("did you mean 'syscalls'", logs.output[0])

    def test_output_is_bounded_and_need_not_be_text(self):
        job = brood.run(["cat", "/dev/zero"], stdout=brood.PIPE)
        self.assertEqual((job.verdict, job.returncode, len(job.stdout)), ("output", -9, 64 << 20))
        job = brood.run(["yes"], stdout=brood.PIPE, output=10)
        self.assertEqual((job.verdict, job.stdout), ("output", b"y\n" * 5))
        self.assertEqual(brood.run(["printf", "\\377"], stdout=brood.PIPE, text=True).stdout,
                         "\ufffd")

    def test_an_interrupt_cancels_the_job_and_leaks_nothing(self):
        def interrupt():
            wait_for_jobs(1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

        wait_for_jobs(0)
        before = os.listdir("/proc/self/fd")
        thread = threading.Thread(target=interrupt)
        with self.assertRaises(KeyboardInterrupt):
            thread.start()
            brood.run(["sleep", "600"], input=b"", capture_output=True)
        thread.join()
        wait_for_jobs(0)
        self.assertEqual(os.listdir("/proc/self/fd"), before)


class Async(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        asyncio.get_running_loop().set_debug(False)

    async def test_each_job_gets_its_own_output(self):
        inputs = [bytes([n]) * 200_000 for n in range(20)]
        jobs = await asyncio.gather(
            *(brood.run_async(["cat"], input=data, capture_output=True) for data in inputs))
        self.assertTrue([job.stdout for job in jobs] == inputs)

    async def test_cancelling_the_task_ends_the_job(self):
        await asyncio.to_thread(wait_for_jobs, 0)
        task = asyncio.create_task(brood.run_async(["sleep", "600"], tenant="one"))
        await asyncio.to_thread(wait_for_jobs, 1)
        with self.assertRaises(brood.Busy):
            await brood.run_async(["true"], tenant="one")
        task.cancel()
        await asyncio.to_thread(wait_for_jobs, 0)
        self.assertTrue(task.cancelled())


SCALE = 10
NOT_NAMED = "s3cret" * 2
calls = 0
Item = typing.TypeVar("Item")


class Color(enum.Enum):
    RED = 1
    BLUE = 2

    def other(self):
        return Color(3 - self.value)


class Pair(typing.NamedTuple):
    left: int
    right: "int" = 0


class Shape(abc.ABC):
    @abc.abstractmethod
    def area(self):
        return 1


@dataclasses.dataclass(frozen=True)
class Box(Shape, typing.Generic[Item]):
    side: int
    color: Color = Color.RED
    items: typing.List[Item] = dataclasses.field(default_factory=list)

    def area(self):
        return super().area() * self.square

    @property
    def square(self):
        return self.side ** 2

    @classmethod
    def unit(cls):
        return cls(1)


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


class Sour(Exception):
    pass


@functools.lru_cache(maxsize=None)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def count():
    global calls
    calls += 1


def count_twice():
    count()
    count()
    return calls


def scaled(n, offset=1, *, sign=1):
    return sign * (SCALE * n + offset)


def throw(error):
    raise error


class WithExecutor(unittest.TestCase):
    def call(self, function, *args, **options):
        with brood.Executor("py", **options) as executor:
            return executor.submit(function, *args).result()


class Tenants(unittest.TestCase):
    def test_removal_takes_the_files(self) -> None:
        brood.run("echo >/storage/f", shell=True, tenant="gone", check=True)
        brood.remove_tenant("gone")
        self.assertRaisesRegex(brood.Refused, "no tenant named gone", brood.remove_tenant, "gone")
        self.assertEqual(brood.run(["test", "-e", "/storage/f"], tenant="gone").returncode, 1)

    def test_a_zygote_is_added_used_listed_and_removed(self) -> None:
        brood.run("echo 'print(6 * 7)' >/storage/app.py", shell=True, tenant="a", check=True)
        said = brood.add_zygote("app", parent="py", preload=["/storage/app.py"], tenant="a")
        self.assertEqual(said, "42\n")
        brood.run(["-c", "import sys; sys.modules['app']"], zygote="app", tenant="a", check=True)
        listed = brood.OwnedZygote("app", "py", ["/storage/app.py"], True, "ready", None, said)
        self.assertEqual(brood.zygotes(tenant="a"), [listed])
        self.assertEqual(asyncio.run(brood.add_zygote_async("app", parent="py", tenant="a")), "")
        brood.remove_zygote("app", tenant="a")
        self.assertEqual(brood.zygotes(tenant="a"), [])

    def test_a_refusal_has_the_cause(self) -> None:
        with self.assertRaisesRegex(brood.Refused, "'app.py' is a relative path"):
            brood.add_zygote("app", parent="py", preload="app.py", tenant="a")
        with self.assertRaisesRegex(brood.Refused, "is not a name"):
            asyncio.run(brood.add_zygote_async("../app", parent="py", tenant="a"))


class Calls(WithExecutor):
    def test_functions_closures_and_modules(self):
        step = 3
        with brood.Executor("py", 2) as executor:
            self.assertIsInstance(executor, concurrent.futures.Executor)
            self.assertEqual(list(executor.map(lambda n: scaled(n) + step, range(3))), [4, 14, 24])
            self.assertEqual(executor.submit(scaled, 1, sign=-1).result(), -11)
        self.assertEqual(self.call(fibonacci, 80), fibonacci(80))
        self.assertEqual(self.call(functools.partial(pow, 2), 5), 32)
        self.assertEqual(self.call(brood.Remote("preloaded:double"), 21), 42)
        self.assertEqual(
            self.call(lambda: xml.dom.minidom.parseString("<a/>").firstChild.tagName), "a")

    def test_each_call_is_fresh_and_confined(self):
        with brood.Executor("py", 1) as executor:
            self.assertEqual([executor.submit(count_twice).result() for _ in range(2)], [2, 2])
        self.assertNotEqual(self.call(os.getuid), 0)

    def test_only_the_globals_that_it_names_are_sent(self):
        self.assertNotIn(NOT_NAMED.encode(), brood._shipping.pack((count_twice, (), {}), [])[1])

    def test_classes(self):
        def work(box, pair, slotted):
            return (dataclasses.replace(box, color=box.color.other()), dataclasses.asdict(box),
                    Box.unit().area(), pair._replace(right=slotted.value))

        args = (Box(2, items=[1]), Pair(1), Slotted(5))
        result = self.call(work, *args, classes=[Box, Color, Pair])
        self.assertEqual(result, work(*args))
        self.assertIs(type(result[3]), Pair)
        with self.assertRaisesRegex(TypeError, "__main__.Box cannot leave the sandbox"):
            self.call(Box.unit)

    def test_a_field_that_the_constructor_does_not_take_comes_back(self):
        @dataclasses.dataclass
        class Tally:
            total: int = dataclasses.field(init=False, default=0)

        tally = Tally()
        tally.total = 5
        self.assertEqual(self.call(lambda: tally, classes=[Tally]).total, 5)

    def test_plain_data_comes_back_unchanged(self):
        value = [
            None, True, -0.0, float("inf"), 2 ** 63, -(7 ** 999), 1j, "\ud800é", b"\0\xff",
            (1, [2]), {1: "a", (2, 3): {"dict": 1}}, {1}, frozenset({2}), decimal.Decimal("1.10"),
            datetime.datetime(2024, 2, 29, 1, 2, 3, 4, datetime.timezone.utc),
            datetime.date(2024, 1, 1), datetime.time(1, 2), datetime.timedelta(-1, 2, 3),
        ]
        self.assertEqual(repr(self.call(lambda: value)), repr(value))
        self.assertEqual(self.call(collections.Counter, "aab"), {"a": 2, "b": 1})
        if importlib.util.find_spec("numpy"):  # Debian's interpreter has it
            self.assertEqual(self.call(lambda: __import__("numpy").arange(3) * 2), [0, 2, 4])

    def test_exceptions(self):
        with self.assertRaises(FileNotFoundError) as caught:
            self.call(lambda: open("/absent"))
        self.assertEqual(caught.exception.filename, "/absent")
        self.assertIn("in <lambda>", caught.exception.__cause__.traceback)
        with self.assertRaisesRegex(Sour, "^lemon$"):
            self.call(throw, Sour("lemon"), classes=[Sour])
        with self.assertRaises(brood.RemoteError) as caught:
            self.call(throw, Sour("lemon"))
        self.assertEqual((caught.exception.type_name, caught.exception.message),
                         ("__main__.Sour", "lemon"))

    def test_printing_does_not_disturb_the_result(self):
        with tempfile.TemporaryFile() as log:
            self.assertEqual(self.call(lambda: print("noise") or 1, stderr=log), 1)
            log.seek(0)
            self.assertEqual(log.read(), b"noise\n")

    def test_a_call_that_dies_fails_alone(self):
        with brood.Executor("py", memory="64M") as executor:
            futures = [executor.submit(os.abort), executor.submit(lambda: b"x" * 2 ** 30),
                       executor.submit(os._exit, 0), executor.submit(abs, -1)]
        self.assertEqual([f.exception().job.verdict for f in futures[:2]], ["signal", "memory"])
        self.assertIsInstance(futures[2].exception(), brood.BadResult)
        self.assertEqual(futures[3].result(), 1)
        with self.assertRaises(brood.JobTimeout):
            self.call(time.sleep, 600, timeout=0.1)


def forge(data):
    with open(3, "wb") as channel:
        channel.write(data)
    os._exit(0)


class HostileResults(WithExecutor):
    def forged(self, outcome):
        data = outcome if isinstance(outcome, bytes) else json.dumps(outcome).encode()
        return self.call(forge, data)

    def raised(self, name, *arguments):
        try:
            self.forged({"raised": name, "arguments": arguments, "message": "m",
                         "traceback": "\x1b[2Jt"})
        except Exception as error:
            return error

    def test_the_job_does_control_the_channel(self):
        self.assertEqual(self.forged({"returned": 1}), 1)

    def test_nothing_that_it_names_is_run(self):
        with tempfile.TemporaryDirectory() as folder:
            mark = os.path.join(folder, "mark")
            for outcome in (f"cos\nmkdir\n(V{mark}\ntR.".encode(),
                            {"returned": {"object": ["os.mkdir", [mark], []]}},
                            {"returned": {"object": ["builtins.open", [mark, "w"], []]}}):
                self.assertRaises(brood.BadResult, self.forged, outcome)
            self.assertIsInstance(self.raised("builtins.open", mark, "w"), brood.RemoteError)
            self.assertEqual(os.listdir(folder), [])

    def test_it_cannot_steer_the_caller_or_forge_a_verdict(self):
        for name in ("builtins.SystemExit", "builtins.KeyboardInterrupt", "builtins.StopIteration",
                     "builtins.GeneratorExit", "brood._outcome.JobFailed"):
            self.assertIsInstance(self.raised(name), brood.RemoteError)

    def test_its_errors_are_safe_to_print(self):
        error = self.raised("builtins.SyntaxError", "m", {"tuple": ["/etc/passwd", 1, 1, None]})
        self.assertIsNone(error.filename)
        self.assertNotIn("\x1b", "".join(traceback.format_exception(type(error), error, None)))

    def test_costly_or_malformed_results_are_refused(self):
        colliding = [{"int": hex(n * (2 ** 61 - 1))} for n in range(5000)]
        for outcome in (b"[" * 1_000_000, b'{"returned":' + b"9" * 1_000_000 + b"}", b"\xff", [],
                        {"returned": {"set": colliding}}, {"returned": {"set": [[]]}},
                        {"returned": {"bytes": 10 ** 12}}, {"returned": {}}, {"raised": 1}):
            self.assertRaises(brood.BadResult, self.forged, outcome)


if __name__ == "__main__":
    unittest.main()
