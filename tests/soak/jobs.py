"""The mix of jobs, the outcomes that each may have, and what they must leave in storage."""

import collections
import hashlib
import itertools
import re
import threading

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
"""
TENANTS = ["capped", "small", "plain", "other"]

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
KILLED = re.compile(rf"signal 137|(error 125|refused): (.*zygote \w+: )?"
                    rf"({'|'.join(CAUSES_OF_DEATH)})")

# A divisor of the page size: a kill can cut short only a write that spans two pages.
NOTE_BYTES = 32


def summary(reply):
    """As in "exit 3", "error 125: MESSAGE" or "refused: MESSAGE"."""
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
        if kind.name == "writer":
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
        if job.kind.name == "writer":
            with self.lock:
                self.notes_written[job.request["tenant"]].add(job.request["argv"][-1])

    def judge(self, job, reply):
        if KILLED.fullmatch(summary(reply)):
            return self.count("a process was killed", [job])
        self.check(job, reply)
        self.count("as expected", [job])

    def run_every_kind(self, daemon):
        for kind, tenant in itertools.product(MIX, [None, *TENANTS]):
            job = self.make(kind, tenant)
            self.check(job, daemon.ask(job.request))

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
