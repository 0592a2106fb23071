"""A harmless job for a spare to run before it parks.

A fork must copy each preloaded page before it writes there, and merely using an object writes to
it. Those faults are most of what a short job costs. Whatever a rehearsal touches, the job finds
copied already.
"""

from __future__ import annotations

import sys

# What nearly every user of these libraries does: make an array, and compute with it. More would
# cost each job memory for pages that it may never use.
LIBRARY_BASICS = {
    "numpy": "import numpy; assert numpy.array([1, 2]).sum() == numpy.arange(4)[3]",
    "pandas": "import pandas; assert pandas.Series(numpy.array([1, 2])).sum() == 3",
}


def compose() -> str:
    lines = ["import sys; assert len([str(1)] * 2).real == 2"]
    for library, line in LIBRARY_BASICS.items():
        if library in sys.modules and runs("\n".join([*lines, line])):
            lines.append(line)
    return "\n".join(lines)


def runs(source: str) -> bool:
    try:
        exec(source, {})
    except Exception:
        return False  # it is some other module of that name
    return True
