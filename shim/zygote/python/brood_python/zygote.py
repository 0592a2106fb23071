"""The life of a Python zygote. From `settle` on, the extension calls these methods."""

from __future__ import annotations

import _thread
import _warnings
import gc
import os
import sys

from . import _native, leftovers, rehearsal
from .arguments import Arguments, NeedsColdStart
from .environment import Environment
from .fork_hooks import ForkHooks
from .known_modules import KnownModules
from .payload import Payloads, renew_main_module
from .preloads import Preloads, flush_output
from .search_path import SearchPath
from .seeds import Seeds
from .startup import Startup
from .stdio import standard_streams
from .subinterpreters import Subinterpreters
from .survivors import Survivors
from .threads import Threads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Callable, NoReturn

    from .payload import Call, Payload

PRACTICE_RUNS = 64


def read_own(name: str) -> bytes:
    with open(f"/proc/self/{name}", "rb") as file:
        return file.read()


class Zygote:
    def __init__(self) -> None:
        # The daemon has put -B and the script behind the operator's command.
        self._command = [os.fsdecode(word) for word in read_own("cmdline").split(b"\0")[:-3]]
        self._environment = Environment(read_own("environ"))
        self._startup = Startup(Arguments(self._command[1:]), self._environment.initial)
        self._stock_filters: list[object] = list(_warnings.filters)
        self._streams = standard_streams()
        self._search_path = SearchPath()
        self._objects = leftovers.Objects()
        self._preloads = Preloads()
        self._seeds = Seeds()
        self._fork_hooks = ForkHooks()
        self._threads = Threads(self._fork_hooks)
        self._known_modules = KnownModules()
        self._subinterpreters = Subinterpreters()
        self._rehearsal = ""
        self._job_command: list[str] = []
        self._job_variables: dict[bytes, bytes] = {}
        self._checked: tuple[Startup, Payload] | None = None  # unless the job must start cold

        # For the end of a job: see finish.h.
        self.preloaded = self._search_path.preloaded
        self.last_words: Callable[[], None] | None = None
        self.survivors = Survivors()
        self.gc = gc

    # ---- In the zygote ----

    def preload(self) -> None:
        sys.argv[:] = [""]
        renew_main_module()
        if _native.preloads():
            self._seeds.watch()
        self._preloads.load()
        self._rehearsal = rehearsal.compose(self._rehearsal)
        if not hasattr(self, "_payloads") or self._payloads.is_outdated():
            self._payloads: Payloads = Payloads(self._search_path)
        self._fork_hooks.stop_watching()

    def become_owned(self) -> None:
        """In a child zygote that has an owner. No hook of a fork's child has run there."""
        self._preloads.is_owned = True
        leftovers.attempt(lambda: sys.modules["random"].seed())
        self._known_modules.renew()
        self._seeds.renew()

    def preload_more(self) -> None:
        """In a child zygote, which is a fork of one that has settled."""
        for stream in self._streams:
            stream.forget_descriptor()
        self._adopt_stdio(False, self._startup)
        leftovers.restore_signals()
        self._objects.note_own_descriptors()
        self._threads.forget_inherited()
        self._known_modules.start()
        self._fork_hooks.watch()
        practised = self._rehearsal
        marker: list[object] = []  # the collector lists it, unless a preload calls gc.freeze
        self.preload()
        self._excepthook = sys.excepthook
        self.settle(id(marker) in map(id, gc.get_objects()) and self._is_heritage_at_rest(),
                    self._rehearsal == practised)

    def _is_heritage_at_rest(self) -> bool:
        """Whether the parent's objects need no second look, which would copy nearly every page.
        One that a preload has put to work has a thread or a descriptor to show for it."""
        return not (_thread._count() or self._objects.may_own_descriptors()
                    or self._known_modules.has_starts())

    def serve(self) -> NoReturn:
        """Serves from sys.excepthook, which the interpreter calls with no frame on its stack."""
        self._excepthook, sys.excepthook = sys.excepthook, _native.serve
        raise RuntimeError(self)

    def settle(self, only_new: bool = False, is_practised: bool = False) -> None:
        sys.excepthook = self._excepthook
        for name in ("last_type", "last_value", "last_traceback", "last_exc"):
            vars(sys).pop(name, None)
        flush_output()  # a rehearsal empties the streams' buffers
        if not only_new:
            gc.unfreeze()
        gc.collect()
        self._known_modules.settle()
        objects = gc.get_objects()
        if only_new:
            objects += self._objects.with_last_words() + self._seeds.legacy_generators
        self._seeds.stop_watching(objects)
        self._objects.settle(objects)
        del objects
        if self._objects.has_last_words():
            self.last_words = self._objects.finalize
        self._environment.note_zone()
        self._search_path.note_preloads()
        self.survivors.note_preloads()
        self._startup.apply_flags()
        sys.dont_write_bytecode = True
        if not (is_practised and only_new):  # a child would only copy its parent's pages
            self._practise()
        renew_main_module()
        # A collection in a job would otherwise write to, and so copy, nearly every page.
        gc.collect()
        gc.freeze()

    def _practise(self) -> None:
        """The interpreter fills its caches and tunes its bytecode here, and not in each job."""
        rehearsal.empty_type_cache()
        for _ in range(PRACTICE_RUNS):
            function, arguments = self._rehearse()
            function(*arguments)

    def before_hooks(self) -> None:
        self._threads.is_zygote_forking = True

    def before_fork(self) -> None:
        flush_output()

    # ---- In the spare ----

    def in_spare(self) -> None:
        leftovers.restore_signals()
        self._known_modules.renew()
        self._seeds.renew()

    def warm_up(self) -> Call:
        self._rehearse_in_spare()
        return self._rehearse()

    def before_parking(self) -> None:
        renew_main_module()

    def _rehearse_in_spare(self) -> None:
        """Touches what the other steps of a start will, and changes nothing that lasts."""
        self._environment.rehearse_adoption()
        self._startup.apply_flags()
        sys.dont_write_bytecode = True
        self._set_arguments(list(self._command), sys.argv)
        self._payloads.rehearse_preparation()
        self._job_command, self._job_variables, self._checked = [], {}, None
        rehearsal.touch_single_steps([
            self.check_job, self._adopt, self.in_job, self._fork_hooks.run_held,
            self._streams[0].let_go, self._objects.close_lost_readers,
            self._subinterpreters.note_start, self._known_modules.start])

    def _rehearse(self) -> Call:
        """The steps of a start that can be taken again."""
        renew_main_module()
        arguments = Arguments([*self._command[1:], "-c", self._rehearsal])
        startup = Startup(arguments, self._environment.initial)
        startup.check_against(self._startup)
        self._environment.rehearse()
        self.survivors.note_start()
        path, sys.path = sys.path, self._search_path.standard
        sys.path = path
        self._adopt_stdio(False, startup)
        self._search_path.give_way_to("/proc/self/fd")
        leftovers.note_start()
        return self._payloads.rehearsal(arguments.target)

    # ---- In the job ----

    def check_job(self, words: list[str]) -> str | None:
        """Returns the reason why this job must start cold, if there is one. It runs no code that
        the job has brought."""
        self.survivors.note_start()
        self._job_command = self._command + words
        self._job_variables = Environment.of_job()
        # The section's own PYTHONPATH may name a folder that jobs write to.
        path, sys.path = sys.path, self._search_path.standard
        try:
            self._checked = self._adopt(self._job_command, self._job_variables)
        except NeedsColdStart as reason:
            return str(reason)
        finally:
            sys.path = path
        return None

    def _adopt(self, command: list[str], variables: dict[bytes, bytes]) -> tuple[Startup, Payload]:
        self._objects.close_lost_readers()
        arguments = Arguments(command[1:])
        startup = Startup(arguments, variables)
        startup.check_against(self._startup)
        self._environment.adopt(variables, startup.no_user_site)
        self._environment.repeat_startup_changes()
        self._adopt_stdio(True, startup)
        for stream in self._streams:
            stream.let_go()
        startup.apply_flags()
        self._set_arguments(command, arguments.argv)
        if startup.path != self._startup.path:
            self._search_path.check_python_path(startup.path)
        return startup, self._payloads.choose(arguments, startup.safe_path)

    def in_job(self) -> Call:
        if self._checked is None:
            self._start_cold(self._job_command, self._job_variables)
        startup, payload = self._checked
        if startup.path != self._startup.path:
            self._search_path.add_python_path(startup.path)
        if startup.warnings != self._startup.warnings:
            startup.apply_warnings(self._stock_filters)
        leftovers.note_start()
        call = self._payloads.prepare(payload)
        self._subinterpreters.note_start(self._job_command)
        self._known_modules.start()
        self._fork_hooks.run_held()
        return call

    @staticmethod
    def _set_arguments(command: list[str], argv: list[str]) -> None:
        sys.argv[:] = argv
        if sys.hexversion >= 0x030A0000:
            setattr(sys, "orig_argv", command)

    def _adopt_stdio(self, in_job: bool, startup: Startup) -> None:
        codec = startup.stdio_codec() if startup.encoding != self._startup.encoding else ("", "")
        for stream in self._streams:
            stream.adopt(in_job, startup.unbuffered, *codec)

    def _start_cold(self, command: list[str], variables: dict[bytes, bytes]) -> NoReturn:
        if self._preloads.folders:
            folders = [variables.get(b"PYTHONPATH"), *map(os.fsencode, self._preloads.folders)]
            variables[b"PYTHONPATH"] = b":".join(filter(None, folders))
        try:
            os.execve(sys.executable, command, variables)
        except OSError as error:
            os.write(2, os.fsencode(f"brood: this job needs a cold start of {sys.executable}: "
                                    f"{error.strerror}\n"))
            os._exit(126)
