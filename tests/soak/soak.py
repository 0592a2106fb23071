"""`make soak`: mixed jobs from several tenants, while Brood's processes are killed at random.
Some jobs are of owned zygotes, and a service adds and removes others all the while.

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
from customers import Service
from daemon import Daemon, wait_for
from jobs import BAD_PRELOADS, CONFIG, MIX, TENANTS, Ledger, in_owned_zygote, sh

CLIENTS = 4
# How often each is the victim. The config is reloaded, and the others are killed.
ROLES = {"relay": 3, "spare or payload": 10, "keeper": 10, "builder": 3, "zygote": 3,
         "owned zygote": 1, "its keeper": 0.5, "its spare or payload": 5, "its job's keeper": 5,
         "config": 1, "daemon": 2}
WARM_UP_JOBS = 300
# A reload has two sets of zygotes for a moment. The first few raise the heap to that peak.
WARM_UP_RELOADS = 4
MOST_GROWTH_KIB = 192
PR_SET_CHILD_SUBREAPER = 36
PR_SET_THP_DISABLE = 41


class Soak:
    def __init__(self, daemon, arguments):
        self.daemon, self.arguments = daemon, arguments
        self.ledger = Ledger()
        self.service = Service(daemon)
        self.began = None
        self.kills = collections.Counter()
        self.failures = []
        self.is_over = False

    def progress(self):
        by_time = (time.monotonic() - self.began) / self.arguments.seconds
        return 1 if self.failures else max(by_time, self.ledger.total / self.arguments.jobs)

    def make_job(self, kind, dice):
        tenant = dice.choice([None, *TENANTS])
        is_owned = dice.random() < 0.5
        return self.ledger.make(in_owned_zygote(kind, tenant) if is_owned else kind, tenant)

    def expect_killed(self, server):
        was_killed = server is None or server is not self.daemon.serving
        assert was_killed, "a connection closed, though the daemon was not killed"
        time.sleep(0.05)

    def one_step_of_the_service(self, dice):
        server = self.daemon.serving
        try:
            self.service.take_a_step(dice)
        except (ConnectionError, FileNotFoundError):
            self.expect_killed(server)

    def one_connection(self, dice):
        waiting = {}
        server = self.daemon.serving
        try:
            with self.daemon.connect() as connection:
                for _ in range(20):
                    batch = dice.choices(MIX, [kind.weight for kind in MIX], k=dice.randint(1, 4))
                    for tag, kind in enumerate(batch):
                        waiting[tag] = self.make_job(kind, dice)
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
            self.expect_killed(server)
            self.ledger.count("the connection closed", waiting.values())

    def client(self, number, work):
        dice = random.Random(f"{self.arguments.seed} client {number}")
        try:
            while not self.is_over and not self.failures:
                work(dice)
        except Exception as error:
            self.failures.append(error)

    def victims(self, role):
        zygotes = [zygote["pid"] for zygote in self.daemon.zygotes()]
        table = processes.descendants()
        owned = [process for process in table if processes.has_user_namespace(process)]
        owned_zygotes = [process for process in owned if processes.depth(process) == 1]
        enclosures = {process.parent for process in owned_zygotes}

        def role_of(process):
            if process in owned_zygotes:
                return "owned zygote"
            if process.name == "brood-keeper":
                if process.pid in enclosures:
                    return "its keeper"
                return "its job's keeper" if processes.depth(process) == 2 else "keeper"
            if process in owned:
                return "its spare or payload"
            if process.parent == self.daemon.pid:
                return "zygote" if process.pid in zygotes else process.name.removeprefix("brood-")
            return "spare or payload" if process.parent in zygotes else None

        return [process for process in table if role_of(process) == role]

    def kill_one(self, role, draw):
        """Returns whether there was a victim. `draw`, from 0 up to 1, picks it."""
        if role == "daemon":
            self.daemon.kill()
            self.daemon.start()
        elif role == "config":
            self.daemon.reload()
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
                wait_for(lambda: self.failures or self.kill_one(role, 0), f"a victim: {role}")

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
        roles = {**ROLES, "zygote": 0.3, "owned zygote": 0.3, "its keeper": 0.2, "daemon": 0}
        self.wreak_havoc(0.6, roles)
        for _ in range(WARM_UP_RELOADS):
            self.kill_one("config", 0)
            time.sleep(1)
        wait_for(lambda: self.failures or self.ledger.total >= warm, "jobs getting through")
        early = self.daemon.heap_kib()
        self.wreak_havoc(1, roles)
        return early, self.daemon.heap_kib()

    def serve_clients(self):
        self.began = time.monotonic()
        works = [self.one_connection] * CLIENTS + [self.one_step_of_the_service]
        clients = [threading.Thread(target=self.client, args=pair) for pair in enumerate(works)]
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
        print(f"the service's zygotes: {dict(self.service.done.most_common())}")
        print(f"kills that landed: {dict(self.kills)}")
        print(f"the daemon's own memory: {early} KiB at 60% of the run, {late} KiB at its end")
        assert late <= early + MOST_GROWTH_KIB, "the daemon's memory grew"
        self.ledger.check_shares()

    def go(self):
        daemon, ledger = self.daemon, self.ledger
        daemon.start()
        ledger.store_files(daemon)
        ledger.add_zygotes(daemon)
        self.service.take_every_step()
        ledger.run_every_kind(daemon)
        before = daemon.settle()

        self.serve_clients()

        wait_for(daemon.is_ready, "the zygotes")
        self.service.take_every_step()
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
        for name, (code, _) in BAD_PRELOADS.items():
            Path(folder, f"{name}.py").write_text(code)
        daemon = Daemon(os.path.abspath(arguments.brood), Path(folder), CONFIG)
        try:
            Soak(daemon, arguments).go()
        finally:
            if daemon.process:
                daemon.stop()
    print("soak: passed")


if __name__ == "__main__":
    sys.exit(main())
