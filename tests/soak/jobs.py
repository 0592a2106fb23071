"""The mix of jobs, the outcomes that each may have, and what they must leave in storage."""

import collections
import hashlib
import itertools
import re
import threading

from daemon import wait_for

CONFIG = """
zygote plug native
    preload libc.so.6
zygote py python /usr/bin/python3
    preload json
tenant capped
    memory 512M
    pids 200
    jobs 3
tenant small
    quota 8M
    idle-timeout 1s
tenant guest-*
    memory 64M
    idle-timeout 1s
tenant hasty
    memory 64M
    preload-timeout 300ms

zygote solo python /usr/bin/python3
    owner capped
    preload json
zygote child python /usr/bin/python3
    owner plain
    parent py
    idle-timeout 1s
zygote own-plug native
    owner other
    preload libc.so.6
    idle-timeout 1s

zygote raises python /usr/bin/python3
    owner guest-raises
    preload ./raises.py
zygote hogs python /usr/bin/python3
    owner guest-hogs
    preload ./hogs.py
zygote sleeps python /usr/bin/python3
    owner guest-sleeps
    preload ./sleeps.py
    preload-timeout 300ms
"""
TENANTS = ["capped", "small", "plain", "other"]

# By tenant and trusted zygote, the owned zygote that can take its place.
OWNED = {
    ("capped", "py"): "solo",
    ("plain", "py"): "child",
    ("other", "plug"): "own-plug",
    ("small", "py"): "added-py",
    ("small", "plug"): "added-plug",
}
# Each one's code, and a pattern for the cause that its owner is given.
BAD_PRELOADS = {
    "raises": ("raise ValueError('on purpose')", "ValueError: on purpose.*"),
    "hogs": ("hoard = b'x' * (200 << 20)", "it ran out of memory: it may use 64M"),
    "sleeps": ("import time; time.sleep(1000)", "it was not ready within 300ms, .*"),
}

# `wanted` is a pattern for the summary of its outcome, unless one of its processes is killed.
Kind = collections.namedtuple("Kind", "name weight request wanted")
Job = collections.namedtuple("Job", "kind request")


def sh(script, **options):
    return {"argv": ["sh", "-c", script], "options": options}


MIX = [
    # The function returns nothing, so any exit code may come of it.
    Kind("plugin", 48, {"zygote": "plug", "argv": ["libc.so.6:endpwent"]}, r"ok 0|exit \d+"),
    Kind("exec", 25, {"argv": ["true"]}, "ok 0"),
    Kind("captured", 6, {"argv": ["cat"], "capture": True, "stdin": "echoed"}, "ok 0"),
    Kind("python", 4, {"zygote": "py", "argv": ["-c", "raise SystemExit(3)"]}, "exit 3"),
    Kind("writer", 4, sh('echo "$0" >>/storage/notes'), "ok 0"),
    Kind("daemonizer", 2, sh("setsid sleep 100 & exit 3"), "exit 3"),
    Kind("timeout", 2, sh("trap '' TERM; exec sleep 100", timeout="5ms"), "timeout 124"),
    Kind("flood", 2, sh("exec yes", output="64K"), "output 137"),
    Kind("relayed", 2, sh("exec sleep 0.03", output="64K"), "ok 0"),
    Kind("cold", 2, sh("true", bind=["/usr:/mnt"], seccomp="strict"), "ok 0"),
    Kind("hog", 1, sh("exec head -c 64M /dev/zero >/tmp/f", memory="4M"), "memory 137"),
    Kind("refused", 2, sh("true", workdir="/missing"), "refused: .*workdir /missing: no such .*"),
]
MIX += [
    Kind(f"preload {name}", 0.3, {"zygote": name, "tenant": f"guest-{name}", "argv": ["-c", ""]},
         f"refused: .*{cause}")
    for name, (_, cause) in BAD_PRELOADS.items()
]

# No exec zygote has an owner, so an owned Python zygote runs those jobs.
EXECUTE = "import os, sys; os.execvp(sys.argv[1], sys.argv[1:])"


def in_owned_zygote(kind: Kind, tenant: str | None) -> Kind:
    """The same job in a zygote of the tenant's, if it has one that can run it."""
    zygote = OWNED.get((tenant, kind.request.get("zygote", "py")))
    if zygote is None:
        return kind
    request = {**kind.request, "zygote": zygote}
    if "zygote" not in kind.request:
        request["argv"] = ["-c", EXECUTE, *request["argv"]]
    if kind.name == "cold":  # under its profile, only the exec zygote may execute a program
        request["argv"] = ["-c", "import os; os.stat('/mnt/bin')"]
    return kind._replace(name=f"owned {kind.name}", request=request)


CAUSES_OF_DEATH = [
    "the sandbox's keeper was killed",
    "the keeper of its root was killed",
    "the job's relay was killed",
    "the spare died( as it was forked)?",
    "(the spare|it) was killed by SIGKILL",
    "the zygote died, and took the job's exit status with it",
    # The process at the other end of a channel.
    ".*: (broken pipe|connection reset by peer)",
    # The keeper whose namespaces were to be joined.
    ".*(setns|enter the pid namespace): no such process",
    "fork the zygote: cannot allocate memory",
]
KILLED = re.compile(rf"signal 137|(error 125|refused): (.*zygote [\w-]+: (preload \S+: )?)?"
                    rf"({'|'.join(CAUSES_OF_DEATH)})")

# A divisor of the page size: a kill can cut short only a write that spans two pages.
NOTE_BYTES = 32


def summary(reply):
    """As in "exit 3", "error 125: MESSAGE" or "refused: MESSAGE"."""
    if reply["event"] not in ("finished", "error"):
        return reply["event"]
    text = f"{reply['verdict']} {reply['exit_code']}" if "verdict" in reply else "refused"
    return f"{text}: {reply['message']}" if "message" in reply else text


def kept_by(tenant):
    return hashlib.sha256(tenant.encode()).hexdigest() * 1000


class Ledger:
    """Makes jobs, and keeps account of what became of them. Any thread may use it."""

    def __init__(self):
        self.lock = threading.Lock()
        self.serials = itertools.count()
        self.total = 0
        self.outcomes = collections.defaultdict(collections.Counter)  # then by kind
        self.notes_sent = collections.defaultdict(set)
        self.notes_written = collections.defaultdict(set)

    def make(self, kind, tenant):
        request = {"op": "run", "tenant": tenant, **kind.request}
        if kind.name.endswith("writer"):
            with self.lock:
                note = f"{tenant} {next(self.serials)}".ljust(NOTE_BYTES - 1, ".")
                self.notes_sent[tenant].add(note)
            request["argv"] = [*request["argv"], note]
        return Job(kind, request)

    def count(self, outcome, jobs):
        with self.lock:
            for job in jobs:
                self.outcomes[outcome][job.kind.name] += 1
                self.total += 1

    def check(self, job, reply):
        """Requires the outcome that the job has when nothing is killed."""
        assert re.fullmatch(job.kind.wanted, summary(reply)), (job.request, reply)
        assert reply.get("stdout") == job.request.get("stdin"), (job.request, reply)
        if job.kind.name.endswith("writer"):
            with self.lock:
                self.notes_written[job.request["tenant"]].add(job.request["argv"][-1])

    def judge(self, job, reply):
        if KILLED.fullmatch(summary(reply)):
            return self.count("a process was killed", [job])
        self.check(job, reply)
        self.count("as expected", [job])

    def run_every_kind(self, daemon):
        for kind, tenant in itertools.product(MIX, [None, *TENANTS]):
            self.run_once(daemon, kind, tenant)
            self.run_once(daemon, in_owned_zygote(kind, tenant), tenant)

    def run_once(self, daemon, kind, tenant):
        """An owned zygote that was killed gives that cause for a while, and then starts again."""
        def has_run():
            job = self.make(kind, tenant)
            reply = daemon.ask(job.request)
            if kind.name.startswith(("owned", "preload")) and "verdict" not in reply:
                if KILLED.fullmatch(summary(reply)):
                    return False
            self.check(job, reply)
            return True
        wait_for(has_run, f"a job of the kind {kind.name}", seconds=120)

    def add_zygotes(self, daemon):
        """They must outlast every kill and reload."""
        for parent, preload in [("py", "csv"), ("plug", "libm.so.6")]:
            reply = daemon.ask({"op": "add-zygote", "tenant": "small", "parent": parent,
                                "name": OWNED["small", parent], "preload": [preload]})
            assert reply["event"] == "done", reply

    def check_shares(self):
        good, killed = self.outcomes["as expected"], self.outcomes["a process was killed"]
        assert good.total() > self.total / 2, "too few jobs got through"
        for name in killed:  # a handful may all have been unlucky
            assert killed[name] < max(good[name], 10), f"too few {name} jobs got through"

    def store_files(self, daemon):
        for tenant in TENANTS:
            daemon.output_of("sh", "-c", "cat >/storage/kept", tenant=tenant, stdin=kept_by(tenant))

    def check_files(self, daemon):
        for tenant in TENANTS:
            kept = daemon.output_of("cat", "/storage/kept", tenant=tenant)
            assert kept == kept_by(tenant), f"{tenant}: its file has changed"
            lines = daemon.output_of("cat", "/storage/notes", tenant=tenant).splitlines()
            notes = set(lines)
            assert len(notes) == len(lines), f"{tenant}: a job ran twice"
            assert not (lost := self.notes_written[tenant] - notes), f"writes were lost: {lost}"
            assert not (odd := notes - self.notes_sent[tenant]), f"{tenant} never wrote {odd}"
