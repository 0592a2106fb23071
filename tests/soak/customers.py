"""A service whose customers come and go: it adds, replaces and removes their zygotes."""

import collections
import random
import re
import time

from daemon import Daemon
from jobs import BAD_PRELOADS, KILLED, summary

GUESTS = ["guest-1", "guest-2"]
CUSTOMERS = [*GUESTS, "hasty"]  # whose 'preload-timeout' is too short for a good preload
VERSIONS = ["one", "two", "three"]
WHICH_VERSION = f"import sys; print(*(name for name in {VERSIONS} if name in sys.modules), end='')"
# A kill must not leave half a file for a zygote that starts again.
STORE = 'cat >/storage/new && mv /storage/new "$0"'


class Interrupted(Exception):
    """A process was killed, so the request did nothing."""


class Service:
    """Each customer has at most one zygote, and the service knows which version that holds."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon
        # None stands for no zygote. There are several while a change has had no reply.
        self.possible: dict[str, set[str | None]] = {tenant: {None} for tenant in CUSTOMERS}
        self.done: collections.Counter[str] = collections.Counter()

    def ask(self, tenant: str, op: str, **members: object) -> dict:
        reply = self.daemon.ask({"op": op, "tenant": tenant, **members})
        if KILLED.fullmatch(summary(reply)):
            raise Interrupted
        return reply

    def change(self, tenant: str, version: str | None, op: str, **members: object) -> dict:
        before = self.possible[tenant]
        self.possible[tenant] = before | {version}
        try:
            reply = self.ask(tenant, op, **members)
        except Interrupted:
            self.possible[tenant] = before
            raise
        self.possible[tenant] = {version} if reply["event"] == "done" else before
        return reply

    def observe(self, tenant: str, version: str | None) -> None:
        assert version in self.possible[tenant], (tenant, version, self.possible[tenant])
        self.possible[tenant] = {version}

    def offer(self, tenant: str, module: str, code: str) -> dict:
        path = f"/storage/{module}.py"
        stored = self.ask(tenant, "run", argv=["sh", "-c", STORE, path], capture=True, stdin=code)
        assert summary(stored) == "ok 0", stored
        return self.change(tenant, module, "add-zygote", name="app", parent="py", preload=[path])

    def add(self, tenant: str, version: str) -> str:
        replaces = None not in self.possible[tenant]
        reply = self.offer(tenant, version, f"print('{version}', flush=True)")
        assert reply.get("output") == f"{version}\n", reply
        return "replaced" if replaces else "added"

    def add_bad(self, tenant: str, name: str) -> str:
        """The zygote that it was to replace must stay."""
        code, cause = BAD_PRELOADS[name]
        reply = self.offer(tenant, name, code)
        assert re.fullmatch(f"refused: .*{cause}", summary(reply)), reply
        return f"refused one that {name}"

    def call(self, tenant: str) -> str:
        reply = self.ask(tenant, "run", zygote="app", argv=["-c", WHICH_VERSION], capture=True)
        if is_absent(reply):
            self.observe(tenant, None)
            return "found none"
        assert summary(reply) == "ok 0", reply
        self.observe(tenant, reply["stdout"])
        return "called"

    def call_after_idling(self, tenant: str) -> str:
        time.sleep(1.2)
        listed = self.ask(tenant, "zygotes").get("zygotes", [])
        outcome = self.call(tenant)
        return "woken" if [zygote["state"] for zygote in listed] == ["lazy"] else outcome

    def remove(self, tenant: str) -> str:
        reply = self.change(tenant, None, "remove-zygote", name="app")
        if reply["event"] == "done":
            return "removed"
        assert is_absent(reply), reply
        self.observe(tenant, None)
        return "found none"

    def remove_tenant(self, tenant: str) -> str:
        reply = self.change(tenant, None, "remove-tenant")
        if reply["event"] == "done":
            return "tenant removed"
        assert is_absent(reply), reply
        self.observe(tenant, None)
        return "found none"

    def take_a_step(self, dice: random.Random) -> None:
        tenant = dice.choice(GUESTS)
        steps = {
            lambda: self.call(tenant): 8,
            lambda: self.add(tenant, dice.choice(VERSIONS)): 6,
            lambda: self.add_bad(tenant, dice.choice(["raises", "hogs"])): 3,
            lambda: self.add_bad("hasty", "sleeps"): 1,
            lambda: self.remove(tenant): 1,
            lambda: self.remove_tenant(tenant): 1,
            lambda: self.call_after_idling(tenant): 1,
        }
        try:
            self.done[dice.choices(list(steps), list(steps.values()))[0]()] += 1
        except Interrupted:
            self.done["a process was killed"] += 1

    def take_every_step(self) -> None:
        """Nothing is being killed. No customer is left at the end."""
        for tenant in GUESTS:
            for version in VERSIONS[:2]:
                self.add(tenant, version)
            self.add_bad(tenant, "raises")
            self.add_bad(tenant, "hogs")
            assert self.call(tenant) == "called"
            assert self.remove(tenant) == "removed"
        self.add_bad("hasty", "sleeps")
        for tenant in CUSTOMERS:
            assert self.remove_tenant(tenant) == "tenant removed"


def is_absent(reply: dict) -> bool:
    message = reply.get("message", "")
    return bool(re.search("there is no (zygote|tenant)|has added no zygote", message))
