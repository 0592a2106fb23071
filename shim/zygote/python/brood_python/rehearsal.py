"""A harmless job for a spare to run before it parks.

A fork must copy each preloaded page before it writes there, and merely using an object writes to
it. Those faults are most of what a short job costs. Whatever a rehearsal touches, the job finds
copied already.
"""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# What nearly every user of these libraries does: make an array, and compute with it. More would
# cost each job memory for pages that it may never use.
LIBRARY_BASICS = {
    "numpy": "import numpy; assert numpy.array([1, 2]).sum() == numpy.arange(4)[3]",
    "pandas": "import pandas; assert pandas.Series(numpy.array([1, 2])).sum() == 3",
}


def compose(parents: str) -> str:
    """What the parent zygote rehearses is known to run."""
    lines = ["import sys; assert len([str(1)] * 2).real == 2"]
    for library, line in LIBRARY_BASICS.items():
        if library in sys.modules and (line in parents or runs("\n".join([*lines, line]))):
            lines.append(line)
    return "\n".join(lines)


def runs(source: str) -> bool:
    try:
        exec(source, {})
    except Exception:
        return False  # it is some other module of that name
    return True


def empty_type_cache() -> None:
    """Or each lookup that a job adds would let go of an older one's name, and so copy its page."""
    if sys.hexversion >= 0x030B0000:  # earlier ones would also make every type start over
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()


def touch_single_steps(methods: list[Any]) -> None:
    """Stands in for steps that cannot be taken twice: these methods, and a job's ending.

    To put an object into a list is to write to it, since its references are counted.
    """
    touched = [*sys.path, *vars(sys), *vars(sys).values()]
    for owner in [method.__self__ for method in methods]:
        touched += [type(owner), *vars(owner).values()]
    threading = sys.modules.get("threading")
    functions = [*methods, getattr(getattr(threading, "Thread", None), "_stop", None),
                 getattr(threading, "_shutdown", None),
                 getattr(threading, "_maintain_shutdown_locks", None)]
    for code in [getattr(function, "__code__", None) for function in functions]:
        if code is not None:
            touched += code.co_names + code.co_consts
