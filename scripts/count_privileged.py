#!/usr/bin/python3
"""Counts the lines of Brood's source in each program that runs with privilege.

A source file counts towards a program if the linker kept any symbol of its object file, and so does
every header that it includes. The count is an upper bound: it takes whole files, although a program
may use only a part of one, or run it only after giving up its privilege.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1]
# Whatever else is built counts, so that a new program cannot be overlooked.
CLIENTS = {"brood", "libbrood.so.1"}
# The Python zygote's modules are no part of any link, and go with its extension.
PYTHON_EXTENSION = "_native.abi3.so"
PYTHON_MODULES = SOURCE / "shim/zygote/python"


def output_of(*command: object) -> list[str]:
    return subprocess.check_output(list(map(str, command)), text=True).splitlines()


@cache
def symbols(file: Path, kinds: str) -> set[str]:
    entries = (line.split() for line in output_of("nm", "--defined-only", "--portability", file))
    return {entry[0] for entry in entries if entry[1] in kinds}


def programs(build: Path) -> list[Path]:
    def is_elf(file: Path) -> bool:
        return file.is_file() and not file.is_symlink() and file.read_bytes()[:4] == b"\x7fELF"

    files = (file for top in ("bin", "libexec", "lib") for file in (build / top).rglob("*"))
    return sorted(file for file in files if is_elf(file) and file.name not in CLIENTS)


@cache
def sources_by_object(build: Path) -> dict[str, Path]:
    found = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"])
        found[words[words.index("-o") + 1]] = Path(entry["file"])
    return found


def add_with_includes(file: Path, files: set[Path]) -> None:
    if file in files or not file.is_file():
        return
    files.add(file)
    for name in re.findall(r'^#include ["<](.+)[">]', file.read_text(), re.MULTILINE):
        for folder in (SOURCE, SOURCE / "shim/zygote/include"):
            add_with_includes(folder / name, files)


def sources_of(program: Path, build: Path) -> set[Path]:
    kept = symbols(program, "TDRBtdrb")  # the linker makes hidden symbols local
    files: set[Path] = set()
    for name in output_of("ninja", "-C", build, "-t", "inputs", program.relative_to(build)):
        if name in sources_by_object(build) and symbols(build / name, "TDRB") & kept:
            add_with_includes(sources_by_object(build)[name].resolve(), files)
    if not files:
        sys.exit(f"count_privileged: found no source of {program}: has it been stripped?")
    if program.name == PYTHON_EXTENSION:
        files.update(PYTHON_MODULES.rglob("*.py"))
    return {file for file in files if SOURCE in file.parents and build not in file.parents}


@cache
def lines_of_code(file: Path) -> int:
    comment = r'""".*?"""|^\s*#[^\n]*' if file.suffix == ".py" else r"^\s*(/\*.*?\*/|//[^\n]*)"
    code = re.sub(comment, "", file.read_text(), flags=re.DOTALL | re.MULTILINE)
    return sum(1 for line in code.splitlines() if line.strip())


def print_table(heading: str, rows: dict[str, int]) -> None:
    print(f"| {heading} | lines |\n| --- | --- |")
    for name, lines in rows.items():
        print(f"| {name} | {lines:,} |")
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="a finished build, such as build")
    parser.add_argument("program", nargs="?", help="list this program's files instead")
    arguments = parser.parse_args()
    build = arguments.build.resolve()
    sources = {program.name: sources_of(program, build) for program in programs(build)}
    if not sources:
        parser.error(f"{build} holds no program: run `make` first")

    if arguments.program is not None:
        if arguments.program not in sources:
            parser.error(f"no program '{arguments.program}': there are {', '.join(sources)}")
        for file in sorted(sources[arguments.program]):
            print(f"{lines_of_code(file):6} {file.relative_to(SOURCE)}")
        return

    everything = set().union(*sources.values())
    rows = {f"`{name}`": sum(map(lines_of_code, files)) for name, files in sources.items()}
    rows["all of them, with each file counted once"] = sum(map(lines_of_code, everything))
    print_table("program", rows)
    folders: Counter[str] = Counter()
    for file in sorted(everything):
        parts = file.relative_to(SOURCE).parts
        folders[f"`{'/'.join(parts[:2 if parts[0] == 'shim' else 1])}/`"] += lines_of_code(file)
    print_table("folder", folders)


if __name__ == "__main__":
    main()
