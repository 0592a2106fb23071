"""Preloads each library of table.py, imported and then also called, and prints what came of it.

usage: try_each.py BROOD PYTHON [NAME...]
       try_each.py --refused BROOD PYTHON WORDS   (the interpreter itself must be refused)
       try_each.py --packages
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from table import LIBRARIES

MANUAL = Path(__file__).parents[2] / "docs/python.md"
WORK = "from model import *; print(work())"
# The job then loads a library of its own, which makes its ending longer.
WORK_AND_IMPORT = WORK + "; import _testcapi"
CONFIG = """
zygote py python {python}
    preload ./model.py
    memory 2G
    timeout 120s
zygote plain exec
    bind {prefix}:{prefix}
    bind ./model.py:/model/model.py
    workdir /model
    memory 2G
    timeout 120s
"""


class Daemon:
    def __init__(self, brood, python, folder, source):
        self.brood, self.python, self.folder = brood, python, folder
        self.environment = {**os.environ, "BROOD_SOCKET": str(folder / "socket"),
                            "BROOD_STATE": str(folder / "state")}
        (folder / "model.py").write_text(source)
        config = CONFIG.format(python=python, prefix=Path(python).parents[1])
        (folder / "site.rc").write_text(config)

    def __enter__(self):
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(
                [self.brood, "serve", "site.rc"], cwd=self.folder,
                env=self.environment, stdout=log, stderr=log)
        while self.process.poll() is None and self.ask("status").returncode != 0:
            time.sleep(0.1)
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    def ask(self, *arguments):
        return subprocess.run([self.brood, *arguments], env=self.environment, text=True,
                              stdin=subprocess.DEVNULL, capture_output=True)

    def log(self):
        return (self.folder / "log").read_text().splitlines()

    def run(self, zygote, *argv):
        report = self.folder / "report"
        job = self.ask("run", "--zygote", zygote, "--report", report, "--", *argv)
        assert job.returncode == 0, f"{zygote}: status {job.returncode}: {job.stderr[-1500:]}"
        assert zygote == "plain" or json.loads(report.read_text())["preloaded"], "it started cold"
        return job.stdout


def check(daemon, library, is_called, wanted):
    """`wanted` is a list, which keeps the plain interpreter's output."""
    has_started = daemon.process.poll() is None
    if is_called and library.refused:
        assert not has_started, "it was not refused"
        assert library.refused in daemon.log()[-1], daemon.log()[-1]
        return
    assert has_started, daemon.log()[-1]
    if not wanted:
        wanted.append(daemon.run("plain", daemon.python, "-c", WORK))
    for code in WORK, WORK_AND_IMPORT:
        got = daemon.run("py", "-c", code)
        assert got == wanted[0], f"it printed {got!r}, not {wanted[0]!r}"
    if library.fresh:
        code = f"from model import *; print({library.fresh}, sep='|')"
        for first, second in zip(*(daemon.run("py", "-c", code).split("|") for _ in range(2))):
            assert first != second, f"each job drew {first}"


def try_library(brood, python, library):
    """Returns what went wrong."""
    faults, wanted = [], []
    for is_called in False, True:
        source = library.source + "work()\n" * is_called
        with tempfile.TemporaryDirectory() as folder:
            os.chmod(folder, 0o755)
            with Daemon(brood, python, Path(folder), source) as daemon:
                try:
                    check(daemon, library, is_called, wanted)
                except AssertionError as error:
                    faults.append(f"{'called' if is_called else 'imported'}: {error}")
    if f"| {library.name} |" not in MANUAL.read_text():
        faults.append(f"{MANUAL.name} does not list it")
    return faults


def check_refusal(brood, python, words):
    with tempfile.TemporaryDirectory() as folder, Daemon(brood, python, Path(folder), "") as daemon:
        print(daemon.log()[-1])
        assert daemon.process.poll() and words in daemon.log()[-1]


def version_of(python, library):
    package = library.package.split()[0].partition("=")[0]
    records = (Path(python).parents[1] / "conda-meta").glob(f"{package}-[0-9]*.json")
    return json.loads(next(records).read_text())["version"]


def main():
    if sys.argv[1:] == ["--packages"]:
        return print(*(library.package for library in LIBRARIES))
    if sys.argv[1] == "--refused":
        return check_refusal(os.path.abspath(sys.argv[2]), *sys.argv[3:])
    brood, python, *names = sys.argv[1:]
    failed = False
    for library in LIBRARIES:
        if names and library.name not in names:
            continue
        faults = try_library(os.path.abspath(brood), python, library)
        outcome = "FAILED" if faults else "only imported" if library.refused else "works"
        print(f"{library.name} {version_of(python, library)}: {outcome}", *faults, sep="\n    ",
              flush=True)
        failed |= bool(faults)
    sys.exit(failed)


main()
