"""What CPython settles as it starts, from flags and variables, and how much of it a job can change.

Whatever is not known here to be adjustable must be the same for the job as it was for the zygote.
"""

from __future__ import annotations

import _locale  # type: ignore[import]
import codecs
import os
import sys

from . import _native
from .arguments import Arguments, NeedsColdStart

HAS_SAFE_PATH = hasattr(sys.flags, "safe_path")
ADJUSTABLE_LETTERS = "uBEIsq" + "P" * HAS_SAFE_PATH
# Read by the interpreter, the loader or libc, before any Python code runs.
EARLY_VARIABLES = (b"PYTHON", b"_PYTHON", b"__PYVENV", b"LD_", b"MALLOC_", b"GLIBC_", b"LOCPATH")
# These are read later, or only by a prompt, or are an image's notes on what it holds.
LATE_VARIABLES = (b"PYTHONASYNCIODEBUG", b"PYTHONBREAKPOINT", b"PYTHONSTARTUP", b"PYTHON_COLORS",
                  b"PYTHON_BASIC_REPL", b"PYTHON_HISTORY", b"PYTHON_VERSION", b"PYTHON_SHA256",
                  b"PYTHON_PIP_", b"PYTHON_GET_PIP_", b"PYTHON_SETUPTOOLS_")
# These say what holds anyway.
DEFAULTS = {b"PYTHONHASHSEED": b"random", b"PYTHONOPTIMIZE": b"0",
            b"PYTHONUTF8": b"1" if sys.hexversion >= 0x030F0000 else b""}
ADDITIONS = ("buffering", "PYTHONIOENCODING", "PYTHONPATH", "warning options", "user site setting")
LOCALE_IN_USE = os.fsencode(_locale.setlocale(_locale.LC_CTYPE))
# Places in sys.flags.
DONT_WRITE_BYTECODE, NO_USER_SITE, IGNORE_ENVIRONMENT, QUIET, ISOLATED, SAFE_PATH = (
    4, 5, 7, 10, 12, 16)


def is_on(value: bytes | None) -> bool:
    try:
        return value is not None and int(value) != 0
    except ValueError:
        return True


class Startup:
    def __init__(self, arguments: Arguments, environment: dict[bytes, bytes]) -> None:
        letters = arguments.letters
        isolated = "I" in letters
        ignores_variables = isolated or "E" in letters
        variables = {name: value for name, value in environment.items()
                     if value and name.startswith(EARLY_VARIABLES)
                     and not name.startswith(LATE_VARIABLES) and value != DEFAULTS.get(name)
                     and not (ignores_variables and name.startswith(b"PYTHON"))}

        def text(name: bytes) -> str:
            return os.fsdecode(variables.pop(name)) if name in variables else ""

        self.unbuffered = is_on(variables.pop(b"PYTHONUNBUFFERED", None)) or "u" in letters
        self.encoding = text(b"PYTHONIOENCODING")
        self.path = text(b"PYTHONPATH")
        self.warnings = [*filter(None, text(b"PYTHONWARNINGS").split(",")), *arguments.warnings]
        self.no_bytecode = is_on(variables.pop(b"PYTHONDONTWRITEBYTECODE", None)) or "B" in letters
        self.no_user_site = (is_on(variables.pop(b"PYTHONNOUSERSITE", None)) or "s" in letters
                             or isolated)
        self.safe_path = isolated or HAS_SAFE_PATH and (
            bool(text(b"PYTHONSAFEPATH")) or "P" in letters)
        self.flags = {DONT_WRITE_BYTECODE: int(self.no_bytecode), QUIET: letters.count("q"),
                      NO_USER_SITE: int(self.no_user_site), ISOLATED: int(isolated),
                      IGNORE_ENVIRONMENT: int(isolated) or letters.count("E")}
        if HAS_SAFE_PATH:
            self.flags[SAFE_PATH] = self.safe_path

        locale = (environment.get(b"LC_ALL") or environment.get(b"LC_CTYPE")
                  or environment.get(b"LANG"))
        # LC_ALL also forbids replacing a locale that is C, or missing.
        is_forced = (locale == b"C" or locale != LOCALE_IN_USE) and bool(environment.get(b"LC_ALL"))
        self.fixed = ([letter for letter in letters if letter not in ADJUSTABLE_LETTERS],
                      arguments.others, variables, (locale, is_forced))
        # A job can have each of these added, but not changed or taken back.
        self.additions = (self.unbuffered, self.encoding, self.path, self.warnings,
                          self.no_user_site)

    def check_against(self, zygote: Startup) -> None:
        """Raises NeedsColdStart unless `apply` can make up the difference."""
        if self.fixed != zygote.fixed:
            raise NeedsColdStart(self._fixed_difference(zygote))
        if self.additions == zygote.additions:
            return
        for name, had, wanted in zip(ADDITIONS, zygote.additions, self.additions):
            if had and had != wanted:
                raise NeedsColdStart(f"the job changes the zygote's {name}")
        if self.warnings != zygote.warnings and sys.warnoptions:
            raise NeedsColdStart("the job changes the zygote's warning options")
        if self.path != zygote.path and sys.flags.no_site:
            raise NeedsColdStart("the job sets PYTHONPATH, and the zygote runs with -S")
        try:
            "".encode(self.stdio_codec()[0] or "ascii")
        except (LookupError, ValueError):
            raise NeedsColdStart("PYTHONIOENCODING names no text encoding") from None

    def _fixed_difference(self, zygote: Startup) -> str:
        (letters, others, variables, _), (own_letters, own_others, own_variables, _) = (
            self.fixed, zygote.fixed)
        flags = ["-" + letter for letter in letters[len(own_letters):]] + [
            word if word.startswith("--") else "-X " + word for word in others[len(own_others):]]
        if flags:
            return f"Python reads {flags[0]} only as it starts; put it in the zygote's command"
        for name in sorted({*variables, *own_variables}):
            if variables.get(name) != own_variables.get(name):
                return f"{os.fsdecode(name)} is read only as Python starts; set it in the section"
        return "the job's locale is not the zygote's; set it in the section"

    def stdio_codec(self) -> tuple[str, str]:
        """The encoding and the error handler that were asked for. Either may be empty."""
        encoding, _, errors = self.encoding.partition(":")
        return (codecs.lookup(encoding).name, errors or "strict") if encoding else ("", errors)

    def apply_flags(self) -> None:
        for index, value in self.flags.items():
            _native.set_flag(index, value)
        sys.dont_write_bytecode = self.no_bytecode

    def apply_warnings(self, stock_filters: list[object]) -> None:
        """Puts the job's filters where they would be: behind those that preloads have added."""
        warnings = __import__("warnings")
        added = [entry for entry in warnings.filters if entry not in stock_filters]
        warnings.filters[:] = stock_filters
        sys.warnoptions[:] = dict.fromkeys(self.warnings)
        warnings._processoptions(sys.warnoptions)
        warnings.filters[:0] = added
