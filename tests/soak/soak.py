"""`make soak`: mixed jobs from several tenants, while Brood's processes are killed at random.

Every request must get exactly one outcome, and afterwards nothing may be left or lost. The seed
fixes the mix of jobs and the order of the kills, though not how they interleave.
"""

import argparse
import collections
import contextlib
import ctypes
import hashlib
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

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
CLIENTS = 4
KEPT = hashlib.sha256(b"kept").hexdigest() * 1000
PR_SET_CHILD_SUBREAPER = 36


def sh(script, **options):
    return {"argv": ["sh", "-c", script], "options": options}


# Weight, request, and the verdict that it gets unless one of its processes is killed.
MIX = [
    (50, {"zygote": "plug", "argv": ["libc.so.6:endpwent"]}, ("ok", "exit")),
    (25, {"argv": ["true"]}, ("ok",)),
    (6, {"argv": ["cat"], "capture": True, "stdin": "echoed"}, ("ok",)),
    (4, {"zygote": "py", "argv": ["-c", "raise SystemExit(3)"]}, ("exit",)),
    (4, sh("echo $$ >/storage/note"), ("ok",)),
    (2, sh("setsid sleep 100 & exit 3"), ("exit",)),
    (2, sh("trap '' TERM; sleep 100", timeout="5ms"), ("timeout",)),
    (2, sh("yes", output="64K"), ("output",)),
    (2, sh("true", bind=["/usr:/mnt"], seccomp="strict"), ("ok",)),
    (1, sh("head -c 64M /dev/zero >/tmp/f", memory="4M"), ("memory",)),
    (2, sh("true", workdir="/missing"), ("refused",)),
]


def parents():
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, parent = stat.read_text().rsplit(")", 1)[1].split()[:2]
            if state != "Z":
                found[int(stat.parent.name)] = int(parent)
    return found


def name_of(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_text().strip()


def descendants(root):
    table, found = parents(), [root]
    for pid in found:
        found += [child for child, parent in table.items() if parent == pid]
    return found[1:]


def wait_for(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


class Connection:
    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)  # a request with no outcome ends here, and fails the run
        self.lines = self.socket.makefile("rb")
        self.path = path

    def __enter__(self):
        self.socket.connect(self.path)
        return self

    def __exit__(self, *_):
        self.lines.close()
        self.socket.close()

    def send(self, request):
        self.socket.sendall(json.dumps(request).encode() + b"\n")

    def outcome(self):
        while True:
            line = self.lines.readline()
            if not line.endswith(b"\n"):
                raise ConnectionResetError
            reply = json.loads(line)
            if reply["event"] != "started":
                return reply


class Soak:
    def __init__(self, brood, folder, arguments):
        self.brood, self.folder, self.arguments = brood, folder, arguments
        self.socket = str(folder / "brood.sock")
        self.began = time.monotonic()
        self.outcomes = collections.Counter()
        self.kills = collections.Counter()
        self.lock = threading.Lock()
        self.failures = []
        self.cgroups = set()
        self.daemon = None
        (folder / "soak.rc").write_text(CONFIG)

    def progress(self):
        by_time = (time.monotonic() - self.began) / self.arguments.seconds
        return 1 if self.failures else max(by_time, self.outcomes.total() / self.arguments.jobs)

    def ask(self, request):
        with Connection(self.socket) as connection:
            connection.send(request)
            return connection.outcome()

    def run(self, request, **more):
        reply = self.ask({"op": "run", "capture": True, **request, **more})
        assert reply.get("verdict") == "ok", reply
        return reply["stdout"]

    def is_ready(self):
        assert self.daemon.poll() is None, (self.folder / "log").read_text()[-2000:]
        with contextlib.suppress(OSError):
            zygotes = self.ask({"op": "status"})["zygotes"]
            return all(zygote["state"] == "ready" for zygote in zygotes)

    def start_daemon(self):
        command = [self.brood, "serve", "soak.rc", "--state", "state", "--socket", self.socket]
        with open(self.folder / "log", "w") as log:
            self.daemon = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL,
                                           stderr=log)
        wait_for(self.is_ready, "the daemon")
        for line in self.run({"argv": ["cat", "/proc/self/cgroup"]}).splitlines():
            _, controllers, path = line.split(":")
            if "/job-" in path:
                self.cgroups.add(Path(f"/sys/fs/cgroup/{controllers}{path}").parent)

    def count(self, outcome, times=1):
        with self.lock:
            self.outcomes[outcome] += times

    def judge(self, reply, request, wanted):
        verdict = reply.get("verdict", "refused")
        killed = verdict in ("error", "refused") or reply["exit_code"] == 137
        assert verdict in wanted or killed, (request, reply)
        if verdict == "ok" and "stdin" in request:
            assert reply["stdout"] == request["stdin"], reply
        self.count("as expected" if verdict in wanted else "a process was killed")

    def one_connection(self, dice):
        waiting = {}
        try:
            with Connection(self.socket) as connection:
                for _ in range(20):
                    batch = dice.choices(MIX, [weight for weight, *_ in MIX], k=dice.randint(1, 4))
                    for tag, (_, request, wanted) in enumerate(batch):
                        waiting[tag] = request, wanted
                        tenant = dice.choice([None, *TENANTS])
                        connection.send({"op": "run", "tag": tag, "tenant": tenant, **request})
                    if dice.random() < 0.01:
                        return self.count("the client left", len(waiting))
                    while waiting:
                        reply = connection.outcome()
                        self.judge(reply, *waiting.pop(reply["tag"]))
                    # A second outcome for any of them would come before this one.
                    connection.send({"op": "ps", "tag": "last"})
                    assert connection.outcome()["tag"] == "last"
        except (ConnectionError, FileNotFoundError):
            self.count("the connection closed", len(waiting))
            time.sleep(0.05)

    def client(self, number):
        dice = random.Random(f"{self.arguments.seed} client {number}")
        try:
            while self.progress() < 1:
                self.one_connection(dice)
        except Exception as error:
            self.failures.append(error)

    def kill_one(self, dice, role):
        if role == "daemon":
            assert self.daemon.poll() is None, "the daemon died by itself"
            self.daemon.kill()
            self.daemon.wait()
            return self.start_daemon()
        table = parents()
        own = [pid for pid, parent in table.items() if parent == self.daemon.pid]
        names = {pid: name for pid in own if (name := name_of(pid))}
        helpers = ("brood-keeper", "brood-builder", "brood-relay")
        zygotes = [pid for pid, name in names.items() if name not in helpers]
        victims = {
            "zygote": zygotes,
            "spare or payload": [pid for pid, parent in table.items() if parent in zygotes],
        }.get(role, [pid for pid, name in names.items() if name == f"brood-{role}"])
        if not victims:
            return
        victim = dice.choice(victims)
        with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(victim)) as handle:
            if parents().get(victim) == table[victim]:  # so the pidfd is of that very process
                signal.pidfd_send_signal(handle.fileno(), signal.SIGKILL)

    def wreak_havoc(self, until, roles):
        dice = random.Random(f"{self.arguments.seed} kills {until}")
        while self.progress() < until:
            time.sleep(dice.uniform(0, 0.2))
            role = dice.choices(list(roles), list(roles.values()))[0]
            self.kill_one(dice, role)
            self.kills[role] += 1
            self.reap_orphans()

    def reap_orphans(self):
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                state, parent = stat.read_text().rsplit(")", 1)[1].split()[:2]
                pid = int(stat.parent.name)
                if state == "Z" and int(parent) == os.getpid() and pid != self.daemon.pid:
                    os.waitpid(pid, os.WNOHANG)

    def holdings(self):
        """The daemon's descriptors, and all processes, once every pool is back at its fewest.

        Builders start when they are needed, so they and their channels are not counted.
        """
        found = []

        def is_settled():
            status = self.ask({"op": "status"})
            processes = descendants(os.getpid())
            builders = sum(name_of(pid) == "brood-builder" for pid in processes)
            descriptors = len(os.listdir(f"/proc/{self.daemon.pid}/fd"))
            found[:] = descriptors - builders, len(processes) - builders
            # The daemon, and each zygote with two spares and their keepers.
            return (status["running"] == 0 and all(z["spares"] == 2 for z in status["zygotes"])
                    and found[1] == 1 + 5 * len(status["zygotes"]))

        wait_for(is_settled, "the pools to shrink, with no other process left")
        time.sleep(0.5)
        wait_for(is_settled, "the pools to stay so")
        return tuple(found)

    def heap_kib(self):
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0])

    def check_files(self):
        for tenant in TENANTS:
            assert self.run({"argv": ["cat", "/storage/kept"]}, tenant=tenant) == KEPT, tenant

    def go(self):
        self.start_daemon()
        for tenant in TENANTS:
            self.run(sh("cat >/storage/kept"), tenant=tenant, stdin=KEPT)
        before = self.holdings()

        self.began = time.monotonic()
        clients = [threading.Thread(target=self.client, args=[n]) for n in range(CLIENTS)]
        roles = {"spare or payload": 10, "keeper": 10, "builder": 3, "relay": 3, "zygote": 3}
        for client in clients:
            client.start()
        try:
            self.wreak_havoc(0.4, {**roles, "daemon": 2})
            self.kill_one(random.Random(), "daemon")  # also in a run too short for the dice to
            self.kills["daemon"] += 1
            # From here one daemon serves, so that its memory can be compared. It remembers its
            # zygotes' deaths: at the rate above, the run would be spent in their back-off.
            roles["zygote"] = 0.3
            self.wreak_havoc(0.6, roles)
            early = self.heap_kib()
            self.wreak_havoc(1, roles)
            late = self.heap_kib()
        except Exception as error:
            self.failures.append(error)
        for client in clients:
            client.join()
        if self.failures:
            raise self.failures[0]
        seconds = time.monotonic() - self.began

        wait_for(self.is_ready, "the zygotes")
        self.check_files()
        after = self.holdings()
        print(f"{self.outcomes.total()} requests in {seconds:.0f} s: {dict(self.outcomes)}")
        print(f"kills: {dict(self.kills)}")
        print(f"descriptors and processes: {before} before, {after} after")
        print(f"the daemon's own memory: {early} KiB at 60% of the run, {late} KiB at its end")
        # A tenant with ceilings keeps one cgroup ready, or none, and a client may be closing.
        assert after[0] <= before[0] + 12, "descriptors were left"
        assert late <= early + 2048, "the daemon's memory grew"
        assert self.outcomes["as expected"] > self.outcomes.total() / 2, "too few jobs got through"

        self.daemon.terminate()
        assert self.daemon.wait() == 0
        assert not descendants(os.getpid()), "a process was left"
        assert self.cgroups and not [path for path in self.cgroups if path.exists()], self.cgroups
        assert str(self.folder) not in Path("/proc/self/mountinfo").read_text(), "a mount was left"
        wait_for(lambda: str(self.folder) not in subprocess.getoutput("losetup"), "loop devices")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("brood")
    parser.add_argument("--jobs", type=int, default=200_000)
    parser.add_argument("--seconds", type=int, default=2400)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"soak: seed {arguments.seed}", flush=True)
    # Whatever outlives a daemon becomes this process's child, and so cannot go unnoticed.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    with tempfile.TemporaryDirectory(prefix="brood-soak-") as folder:
        soak = Soak(os.path.abspath(arguments.brood), Path(folder), arguments)
        try:
            soak.go()
        finally:
            if soak.daemon and soak.daemon.poll() is None:
                soak.daemon.terminate()
                soak.daemon.wait()
    print("soak: passed")


if __name__ == "__main__":
    sys.exit(main())
