"""os.environ, and what the interpreter derived from it as it started."""

from __future__ import annotations

import os
import sys
import time

from . import _native
from .arguments import NeedsColdStart


def parse(block: bytes) -> dict[bytes, bytes]:
    return {name: value for name, equals, value in
            [entry.partition(b"=") for entry in block.split(b"\0")] if equals}


class Environment:
    def __init__(self, initial: bytes) -> None:
        self.initial = parse(initial)
        # LC_CTYPE where the locale was C, and whatever a .pth file or sitecustomize has set.
        self._set_at_startup = {name: value for name, value in os.environb.items()
                                if self.initial.get(name) != value}
        self._variables: dict[bytes, bytes] = vars(os.environ)["_data"]
        self._variables.pop(b"BROOD_ZYGOTE_FD", None)
        self._zone = self._variables.get(b"TZ")
        self._site = vars(sys.modules["site"]) if not sys.flags.no_site else {}
        self._user_site = self._find_user_site(self._site.get("USER_SITE"))

    @staticmethod
    def of_job() -> dict[bytes, bytes]:
        return parse(_native.environment())

    def _find_user_site(self, path: str | None) -> str | None:
        is_used = path and self._site["ENABLE_USER_SITE"] and os.access(path, os.F_OK)
        return path if is_used else None

    def note_zone(self) -> None:
        """A preload may have set one, with or without telling the module `time`."""
        self._zone = self._variables.get(b"TZ")
        time.tzset()

    def adopt(self, variables: dict[bytes, bytes], no_user_site: bool) -> None:
        """Makes os.environ show `variables`, which libc has already."""
        self._variables.clear()
        self._variables.update(variables)
        if variables.get(b"TZ") != self._zone:
            time.tzset()
        if self._site:
            self._move_user_site(no_user_site)

    def rehearse(self) -> None:
        self._variables.update(parse(_native.environment()))
        if self._site:
            self._find_user_site(self._site["_getuserbase"]())

    def rehearse_adoption(self) -> None:
        Environment.of_job()
        site = {name: self._site[name] for name in ("USER_BASE", "USER_SITE") if self._site}
        try:
            self.adopt(dict(self._variables), False)
        except NeedsColdStart:
            pass  # that is for the job to decide
        self._site.update(site)
        for name in self._set_at_startup:
            os.environb.get(name)

    def repeat_startup_changes(self) -> None:
        for name, value in self._set_at_startup.items():
            if self._variables.get(name) == self.initial.get(name):
                os.environb[name] = value

    def _move_user_site(self, disabled: bool) -> None:
        site = self._site
        old_base, base = site["USER_BASE"], site["USER_BASE"] and site["_getuserbase"]()
        if base != old_base:
            site["USER_BASE"], site["USER_SITE"] = base, base + site["USER_SITE"][len(old_base):]
        if disabled:
            site["ENABLE_USER_SITE"] = False
        if self._find_user_site(site["USER_SITE"]) != self._user_site:
            raise NeedsColdStart("the job's user site-packages are not the zygote's")
