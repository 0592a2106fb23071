"""Compiles and runs submissions against a problem's cases, and prints a verdict for each.

usage: judge.py PROBLEM SUBMISSIONS

PROBLEM holds pairs of NAME.in and NAME.out. SUBMISSIONS holds a folder of .c and .py files for each
tenant. The expected outputs never enter a sandbox.
"""

from __future__ import annotations

import asyncio
import sys
import uuid
from pathlib import Path

import brood

VERDICTS = {
    "exit": "runtime error",
    "signal": "runtime error",
    "cpu-time": "time limit exceeded",
    "timeout": "time limit exceeded",
    "memory": "memory limit exceeded",
    "output": "output limit exceeded",
    "seccomp": "forbidden call",
}


async def run_cases(problem: Path, tenant: str, zygote: str, argv: list[str | bytes]) -> str:
    for case in sorted(problem.glob("*.in")):
        try:
            # CPU time decides, so that a busy judge is still fair. The timeout catches sleepers.
            job = await brood.run_async(
                argv, zygote=zygote, tenant=tenant, input=case.read_bytes(), capture_output=True,
                cpu_time=1, timeout=30, memory="64M", output="1M", seccomp="strict", storage="read",
            )
        except brood.JobTimeout as late:
            job = late.job
        if job.verdict != "ok":
            detail = f" ({job.syscall})" if job.syscall else ""
            return f"{VERDICTS.get(job.verdict, job.verdict)}{detail} on case {case.stem}"
        if job.stdout.split() != case.with_suffix(".out").read_bytes().split():
            return f"wrong answer on case {case.stem}"
    return "accepted"


async def judge(problem: Path, submission: Path) -> str:
    tenant, source = submission.parent.name, submission.read_bytes()
    if submission.suffix == ".py":
        return await run_cases(problem, tenant, "py", ["-c", source])

    # A compiler can be made to read files or to eat memory, so it gets a sandbox too.
    program = f"/storage/{uuid.uuid4()}"
    try:
        await brood.run_async(
            ["gcc", "-O2", "-x", "c", "-", "-o", program], tenant=tenant, input=source,
            capture_output=True, check=True, cpu_time=10, timeout=60, memory="256M", output="1M",
        )
        return await run_cases(problem, tenant, "exec", [program])
    except (brood.JobFailed, brood.JobTimeout):
        return "compile error"
    finally:
        await brood.run_async(["rm", "-f", program], tenant=tenant, check=True)


async def judge_tenant(problem: Path, folder: Path) -> list[str]:
    lines = []
    for submission in sorted([*folder.glob("*.c"), *folder.glob("*.py")]):
        try:
            verdict = await judge(problem, submission)
        except brood.Refused as refusal:
            verdict = f"not judged: {refusal}"
        lines.append(f"{folder.name:<6}{submission.name:<14}{verdict}")
    return lines


async def main(problem: Path, submissions: Path) -> None:
    if not any(problem.glob("*.in")):
        sys.exit(f"judge.py: {problem} has no cases")
    tenants = (judge_tenant(problem, folder) for folder in sorted(submissions.iterdir()))
    for lines in await asyncio.gather(*tenants):
        for line in lines:
            print(line)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        asyncio.run(main(Path(sys.argv[1]), Path(sys.argv[2])))
    except (brood.BroodError, OSError) as error:
        sys.exit(f"judge.py: {error}")
