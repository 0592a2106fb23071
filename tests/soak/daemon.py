"""The daemon under test: starting it, talking to it, and counting what it holds."""

import collections
import contextlib
import json
import os
import re
import socket
import subprocess
import time
from pathlib import Path

import processes

Holdings = collections.namedtuple("Holdings", "descriptors processes cgroups mounts")
TRUSTED = ["exec", "plug", "py"]
# The one owned zygote that neither fails nor is stopped for being idle.
LASTING = "solo"


def wait_for(condition, what, seconds=60):
    """`what` may be a function, to describe the state in which the wait was given up."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"no sign of {what() if callable(what) else what}"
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


class Daemon:
    def __init__(self, brood, folder, config):
        self.brood, self.folder = brood, folder
        self.socket = str(folder / "brood.sock")
        self.process = None
        self.serving = None  # the process, from when it is ready until just before it is killed
        self.cgroups = set()  # of every daemon so far
        self.inherited_mounts = None
        (folder / "soak.rc").write_text(config)

    @property
    def pid(self):
        return self.process.pid

    def connect(self):
        return Connection(self.socket)

    def ask(self, request):
        with self.connect() as connection:
            connection.send(request)
            return connection.outcome()

    def output_of(self, *argv, **more):
        reply = self.ask({"op": "run", "capture": True, "argv": argv, **more})
        assert reply.get("verdict") == "ok", reply
        return reply["stdout"]

    def zygotes(self):
        """The trusted ones."""
        return [z for z in self.ask({"op": "status"})["zygotes"] if z["name"] in TRUSTED]

    def check_alive(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()[-2000:]

    def is_ready(self):
        self.check_alive()
        with contextlib.suppress(OSError):
            return all(zygote["state"] == "ready" for zygote in self.zygotes())

    def start(self):
        self.inherited_mounts = processes.mount_points("self")
        command = [self.brood, "serve", "soak.rc", "--state", "state", "--socket", self.socket]
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.DEVNULL,
                                            stderr=log)
        wait_for(self.is_ready, "the daemon")
        self.serving = self.process
        for line in self.cgroups_of_a_spare():
            _, controllers, path = line.split(":")
            if "/job-" in path:
                top = re.sub("(/tenant-[^/]*)?/job-.*", "", path)
                self.cgroups.add(Path(f"/sys/fs/cgroup/{controllers}{top}"))

    def cgroups_of_a_spare(self):
        """Read from outside: on cgroup v2, a job's own path is hidden from it."""
        def lines():
            for process in processes.descendants():
                with contextlib.suppress(OSError):
                    text = Path(f"/proc/{process.pid}/cgroup").read_text()
                    if "/job-" in text and not process.is_zombie:
                        found.extend(text.splitlines())
            return found
        found = []
        wait_for(lines, "a spare in its cgroup")
        return found

    def kill(self):
        self.check_alive()
        self.serving = None
        self.process.kill()
        self.process.wait()

    def reload(self):
        reply = self.ask({"op": "reload"})
        assert reply["event"] != "error", reply

    def stop(self):
        self.process.terminate()
        return self.process.wait()

    def heap_kib(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("RssAnon:")[1].split()[0])

    def holdings(self):
        """Builders start when they are needed, so they and their channels are not counted."""
        alive = processes.descendants()
        builders = sum(process.name == "brood-builder" for process in alive)
        hosts_mounts = self.inherited_mounts | processes.mount_points("self")
        return Holdings(
            descriptors=len(os.listdir(f"/proc/{self.pid}/fd")) - builders,
            processes=len(alive) - builders,
            cgroups=sum(1 for top in self.cgroups for _ in os.walk(top)),
            mounts=(processes.mount_points(self.pid) - hosts_mounts).total())

    def settle(self, within=None):
        """The holdings once every pool is back at its fewest, every zygote that can idle has
        stopped, and none of the holdings is above `within`."""
        found = None

        def is_settled():
            nonlocal found
            # A dead daemon's keeper cannot finish dying until its spare has been reaped.
            processes.reap_children(but=self.pid)
            found = self.holdings()
            status = self.ask({"op": "status"})
            lasting = [z for z in status["zygotes"] if z["name"] in [*TRUSTED, LASTING]]
            # The daemon, each zygote with two spares and their keepers, and the owned one's keeper.
            return (status["running"] == 0 and all(z["spares"] == 2 for z in lasting)
                    and found.processes == 1 + 5 * len(lasting) + 1
                    and not any(t["name"].startswith("guest-") for t in status.get("tenants", []))
                    and all(now <= most for now, most in zip(found, within or found)))

        def rest():
            cgroups = [folder for top in self.cgroups for folder, _, _ in os.walk(top)]
            return f"rest: the daemon has {found}, and began with {within}. Its cgroups: {cgroups}"

        for pause in (0.5, 0):
            wait_for(is_settled, rest)
            time.sleep(pause)
        return found
