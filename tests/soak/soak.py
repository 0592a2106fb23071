"""`make soak`: mixed jobs from several tenants, while Brood's processes are killed at random.

Every request must get exactly one outcome, and afterwards nothing may be left or lost. The seed
fixes the mix of jobs and the order of the kills, though not how they interleave.
"""

import argparse
import collections
import ctypes
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import processes
from daemon import Daemon, wait_for
from jobs import CONFIG, MIX, TENANTS, Ledger, sh

CLIENTS = 4
# How often each is the victim.
ROLES = {"relay": 3, "spare or payload": 10, "keeper": 10, "builder": 3, "zygote": 3, "daemon": 2}
WARM_UP_JOBS = 300
MOST_GROWTH_KIB = 192
PR_SET_CHILD_SUBREAPER = 36
PR_SET_THP_DISABLE = 41


class Soak:
    def __init__(self, daemon, arguments):
        self.daemon, self.arguments = daemon, arguments
        self.ledger = Ledger()
        self.began = None
        self.kills = collections.Counter()
        self.failures = []
        self.is_over = False

    def progress(self):
        by_time = (time.monotonic() - self.began) / self.arguments.seconds
        return 1 if self.failures else max(by_time, self.ledger.total / self.arguments.jobs)

    def one_connection(self, dice):
        waiting = {}
        server = self.daemon.serving
        try:
            with self.daemon.connect() as connection:
                for _ in range(20):
                    batch = dice.choices(MIX, [kind.weight for kind in MIX], k=dice.randint(1, 4))
                    for tag, kind in enumerate(batch):
                        waiting[tag] = self.ledger.make(kind, dice.choice([None, *TENANTS]))
                        connection.send({"tag": tag, **waiting[tag].request})
                    if dice.random() < 0.01:
                        return self.ledger.count("the client left", waiting.values())
                    while waiting:
                        reply = connection.outcome()
                        self.ledger.judge(waiting.pop(reply["tag"]), reply)
                    # A second outcome for any of them would come before this one.
                    connection.send({"op": "ps", "tag": "last"})
                    assert connection.outcome()["tag"] == "last"
        except (ConnectionError, FileNotFoundError):
            was_killed = server is None or server is not self.daemon.serving
            assert was_killed, "a connection closed, though the daemon was not killed"
            self.ledger.count("the connection closed", waiting.values())
            time.sleep(0.05)

    def client(self, number):
        dice = random.Random(f"{self.arguments.seed} client {number}")
        try:
            while not self.is_over and not self.failures:
                self.one_connection(dice)
        except Exception as error:
            self.failures.append(error)

    def victims(self, role):
        zygotes = [zygote["pid"] for zygote in self.daemon.zygotes()]
        table = processes.living()
        own = [process for process in table if process.parent == self.daemon.pid]
        if role in ("relay", "keeper", "builder"):
            return [process for process in own if process.name == f"brood-{role}"]
        own = {process.pid: process for process in own if process.pid in zygotes}
        if role == "zygote":
            return list(own.values())
        return [process for process in table if process.parent in own]

    def kill_one(self, role, draw):
        """Returns whether there was a victim. `draw`, from 0 up to 1, picks it."""
        if role == "daemon":
            self.daemon.kill()
            self.daemon.start()
        else:
            victims = self.victims(role)
            if not victims or not processes.kill(victims[int(draw * len(victims))]):
                return False
        self.kills[role] += 1
        return True

    def kill_one_of_each(self):
        """So that no role is spared by the dice, however short the run or slow the host."""
        with self.daemon.connect() as connection:
            # The relays of the mix are short-lived, and a slow search could miss them all.
            connection.send({"op": "run", **sh("exec sleep 100", output="64K")})
            for role in ROLES:
                wait_for(lambda: self.kill_one(role, 0), f"a {role} to kill")

    def wreak_havoc(self, until, roles):
        dice = random.Random(f"{self.arguments.seed} kills {until}")
        while self.progress() < until:
            time.sleep(dice.uniform(0, 0.2))
            self.kill_one(dice.choices(list(roles), list(roles.values()))[0], dice.random())
            processes.reap_children(but=self.daemon.pid)

    def kill_throughout(self):
        """Returns the last daemon's memory, early in its life and at the end."""
        self.kill_one_of_each()
        self.wreak_havoc(0.4, ROLES)
        self.kill_one("daemon", 0)
        warm = self.ledger.total + WARM_UP_JOBS
        # From here one daemon serves, so that its memory can be compared. It remembers its
        # zygotes' deaths: at the rate above, the run would be spent in their back-off.
        roles = {**ROLES, "zygote": 0.3, "daemon": 0}
        self.wreak_havoc(0.6, roles)
        wait_for(lambda: self.failures or self.ledger.total >= warm, "jobs getting through")
        early = self.daemon.heap_kib()
        self.wreak_havoc(1, roles)
        return early, self.daemon.heap_kib()

    def serve_clients(self):
        self.began = time.monotonic()
        clients = [threading.Thread(target=self.client, args=[n]) for n in range(CLIENTS)]
        for client in clients:
            client.start()
        try:
            early, late = self.kill_throughout()
        finally:
            self.is_over = True
            for client in clients:
                client.join()
            self.daemon.check_alive()
        if self.failures:
            raise self.failures[0]

        outcomes = {name: kinds.total() for name, kinds in self.ledger.outcomes.items()}
        print(f"{self.ledger.total} requests in {time.monotonic() - self.began:.0f} s: {outcomes}")
        print(f"as expected: {dict(self.ledger.outcomes['as expected'].most_common())}")
        print(f"kills that landed: {dict(self.kills)}")
        print(f"the daemon's own memory: {early} KiB at 60% of the run, {late} KiB at its end")
        assert late <= early + MOST_GROWTH_KIB, "the daemon's memory grew"
        self.ledger.check_shares()

    def go(self):
        daemon, ledger = self.daemon, self.ledger
        daemon.start()
        ledger.store_files(daemon)
        ledger.run_every_kind(daemon)
        before = daemon.settle()

        self.serve_clients()

        wait_for(daemon.is_ready, "the zygotes")
        # As before the first count, so that each tenant is open and has its cgroup in stock.
        ledger.run_every_kind(daemon)
        ledger.check_files(daemon)
        print(f"before: {before}\nafter:  {daemon.settle(within=before)}")

        assert daemon.stop() == 0
        assert not processes.descendants(), "a process was left"
        assert daemon.cgroups and not any(map(Path.exists, daemon.cgroups)), daemon.cgroups
        folder = str(daemon.folder)
        assert folder not in Path("/proc/self/mountinfo").read_text(), "a mount was left"
        wait_for(lambda: folder not in subprocess.getoutput("losetup"), "the loop devices' release")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("brood")
    parser.add_argument("--jobs", type=int, default=200_000)
    parser.add_argument("--seconds", type=int, default=2400)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"soak: seed {arguments.seed}", flush=True)
    prctl = ctypes.CDLL(None).prctl
    # Whatever outlives a daemon becomes this process's child, and so cannot go unnoticed.
    prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    # The daemon inherits this. One huge page would count as 2 MiB of growth.
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0)
    with tempfile.TemporaryDirectory(prefix="brood-soak-") as folder:
        daemon = Daemon(os.path.abspath(arguments.brood), Path(folder), CONFIG)
        try:
            Soak(daemon, arguments).go()
        finally:
            if daemon.process:
                daemon.stop()
    print("soak: passed")


if __name__ == "__main__":
    sys.exit(main())
