"""`make demo`: starts a private daemon, runs real jobs on it, and shows warm and cold times."""

import json
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PYTHON = "/usr/bin/python3"
CONFIG = f"""\
zygote py python {PYTHON}
    preload numpy pandas

tenant acme
    memory 1G
"""
REPORT = (
    "import numpy, pandas; "
    "sales = pandas.Series(numpy.arange(1000)); "
    "print('total', sales.sum(), 'mean', sales.mean())"
)


class Demo:
    def __init__(self, brood: str, folder: Path) -> None:
        self.brood = brood
        self.report = folder / "report.json"
        self.env = dict(os.environ, BROOD_SOCKET=str(folder / "brood.sock"))

    def is_ready(self) -> bool:
        status = subprocess.run([self.brood, "status"], env=self.env, capture_output=True)
        return status.returncode == 0

    def run(self, arguments: list[str], verdict: str, quiet: bool = False) -> float:
        """Runs one job, which must end with `verdict`, and returns how long the command took."""
        began = time.perf_counter()
        subprocess.run(
            [self.brood, "run", "--report", str(self.report), *arguments],
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL if quiet else None,
        )
        seconds = time.perf_counter() - began
        got = json.loads(self.report.read_text() or "{}").get("verdict")
        if got != verdict:
            sys.exit(f"demo: expected the verdict {verdict}, got {got}")
        return seconds

    def show(self, title: str, arguments: list[str], verdict: str = "ok") -> None:
        print(f"\n# {title}\n$ brood run {shlex.join(arguments)}", flush=True)
        self.run(arguments, verdict)

    def median_ms(self, arguments: list[str], rounds: int) -> float:
        times = []
        for _ in range(rounds):
            time.sleep(0.05)
            times.append(self.run(arguments, "ok", quiet=True))
        return statistics.median(times) * 1000

    def tour(self) -> None:
        self.show(
            "A job has its own uid, processes and root, and no capability.",
            ["--", "sh", "-c", "id; echo /*; grep -E 'CapBnd|Seccomp:' /proc/self/status"],
        )
        acme = ["--tenant", "acme", "--"]
        self.show("A tenant's /storage lasts.", [*acme, "sh", "-c", "echo kept >/storage/note"])
        self.show("The next job finds it there.", [*acme, "cat", "/storage/note"])
        hog = ["--memory", "32M", "--", PYTHON, "-c", "b'x' * (100 << 20)"]
        self.show("Limits end in a verdict.", hog, "memory")

        warm = ["--zygote", "py", "--", "-c", REPORT]
        self.show("numpy and pandas were imported once, in the zygote.", warm)
        warm_ms = self.median_ms(warm, 15)
        cold_ms = self.median_ms(["--", PYTHON, "-c", REPORT], 3)
        print("\nThat job, from `brood run` to its exit, each time in a fresh sandbox:")
        print(f"  warm, forked from the zygote  {warm_ms:7.1f} ms")
        print(f"  cold, with a new interpreter  {cold_ms:7.1f} ms  ({cold_ms / warm_ms:.0f} times)")


def main(brood: str) -> None:
    with tempfile.TemporaryDirectory(prefix="brood-demo-") as name:
        folder = Path(name)
        (folder / "demo.rc").write_text(CONFIG)
        print(f"$ cat demo.rc\n{CONFIG}$ brood serve demo.rc &", flush=True)
        demo = Demo(brood, folder)
        command = [brood, "serve", "demo.rc", "--state", "state", "--no-job-log"]
        with subprocess.Popen(command, cwd=folder, env=demo.env) as daemon:
            try:
                while not demo.is_ready():
                    if daemon.poll() is not None:
                        sys.exit("demo: the daemon did not start")
                    time.sleep(0.05)
                demo.tour()
            finally:
                daemon.terminate()


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]))
