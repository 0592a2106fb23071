"""Runs clang-tidy on the units that hold the named files.

usage: tidy.py BUILD FILE...

A unit is what the compiler reads at once, usually a whole target. Here its files are joined, not
included, because some checks look only at a unit's main file.
"""

from __future__ import annotations

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent
PLUGIN = SOURCE / "scripts/tidy_plugin.cpp"
CODE = (".c", ".cpp")


@dataclass
class Unit:
    files: list[Path]
    flags: list[str]

    def size(self) -> int:
        return sum(file.stat().st_size for file in self.files)

    def bears_on(self, file: Path) -> bool:
        """A header is checked through its folder's units."""
        if file.suffix == ".h":
            return any(own.parent == file.parent for own in self.files)
        return file in self.files


def read_unit(entry: dict[str, str]) -> Unit:
    file = Path(entry["file"])
    files = [file]
    if file.parent.name == "Unity":
        files = [Path(name) for name in re.findall(r'^#include "(.*)"', file.read_text(), re.M)]
    command = entry["command"]
    # GCC's precompiled header is of no use to clang, and would hide a missing #include.
    flags = re.sub(r'-include ("[^"]*"|\S*)', "", command[:command.rindex(" -o ")])
    return Unit([file.resolve() for file in files], shlex.split(flags)[1:])


def plugin_unit() -> Unit:
    """Its headers must be those of the clang-tidy that is to load it."""
    program = Path(shutil.which("clang-tidy") or sys.exit("lint: clang-tidy is not installed"))
    headers = program.resolve().parent.parent / "include"
    return Unit([PLUGIN], ["-std=c++17", "-isystem", str(headers)])


def build_plugin(build: Path) -> list[str]:
    """Returns the flags that load it. Without it the same faults are found, only more slowly."""
    flags = plugin_unit().flags
    headers = Path(flags[-1]) / "clang-tidy"
    if not headers.is_dir():
        print(f"lint: this will be slow, since there is no {headers}", file=sys.stderr)
        return []
    library = build / f"tidy-plugin-{headers.parent.parent.name}.so"
    if not library.exists() or library.stat().st_mtime < PLUGIN.stat().st_mtime:
        subprocess.run(["c++", *flags, "-shared", "-fPIC", PLUGIN, "-o", library], check=True)
    return [f"--load={library}", "--checks=brood-own-code-only"]


def check(unit: Unit, options: list[str]) -> list[str]:
    """Returns what clang-tidy finds, one message each, with places in the source tree."""
    places = []
    with tempfile.NamedTemporaryFile("w", suffix=unit.files[0].suffix) as joined:
        for file in unit.files:
            for number, line in enumerate(file.read_text().rstrip("\n").split("\n"), 1):
                print(line, file=joined)
                places.append(f"{os.path.relpath(file)}:{number}")
        joined.flush()
        command = ["clang-tidy", "--quiet", f"--config-file={SOURCE}/.clang-tidy", *options]
        flags = [*unit.flags, f"-iquote{unit.files[0].parent}", "-Wno-unknown-warning-option"]
        run = subprocess.run([*command, joined.name, "--", *flags], capture_output=True, text=True)
    if run.returncode == 0:
        return []

    def place(match: re.Match[str]) -> str:
        if match[1] == joined.name:
            return places[int(match[2]) - 1]
        return f"{os.path.relpath(os.path.realpath(match[1]))}:{match[2]}"

    text = re.sub(r"^(/[^:\n]*):(\d+)", place, run.stdout, flags=re.M)
    messages = [part for part in re.split(r"^(?=\S+: error: )", text, flags=re.M) if part]
    return messages or [f"{unit.files[0]}: clang-tidy failed\n{run.stderr}"]


def finds_a_planted_fault(options: list[str]) -> bool:
    with tempfile.NamedTemporaryFile("w", suffix=".cpp") as file:
        print("int planted(int unused) { return 0; }", file=file, flush=True)
        return "misc-unused-parameters" in "".join(check(Unit([Path(file.name)], []), options))


def main(build: Path, named: list[Path]) -> int:
    entries = json.loads((build / "compile_commands.json").read_text())
    units = [read_unit(entry) for entry in entries]
    options = build_plugin(build)
    if not finds_a_planted_fault(options):
        sys.exit("lint: clang-tidy misses a planted fault, so its silence would mean nothing")
    if options:
        units.append(plugin_unit())

    compiled = {PLUGIN}.union(*(unit.files for unit in units))
    seen = {
        f"{os.path.relpath(file)}: no CMake target has this file, so it cannot be checked\n"
        for file in named
        if file.suffix in CODE and file not in compiled
    }
    print(*sorted(seen), sep="", end="")
    units = [unit for unit in units if any(map(unit.bears_on, named))]
    units.sort(key=Unit.size, reverse=True)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        for messages in pool.map(lambda unit: check(unit, options), units):
            for message in messages:
                if message not in seen:  # a header's faults are found by every unit
                    print(message, end="", flush=True)
                seen.add(message)
    return 1 if seen else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), [Path(name).resolve() for name in sys.argv[2:]]))
