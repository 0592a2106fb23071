"""The host's processes, as /proc shows them."""

import collections
import contextlib
import os
import signal
from pathlib import Path

Process = collections.namedtuple("Process", "pid name parent is_zombie")


def read(pid):
    with contextlib.suppress(OSError):
        head, tail = Path(f"/proc/{pid}/stat").read_text(errors="replace").rsplit(")", 1)
        state, parent = tail.split()[:2]
        return Process(pid, head.split("(", 1)[1], int(parent), state == "Z")


def everyone():
    return list(filter(None, (read(int(name)) for name in os.listdir("/proc") if name.isdigit())))


def living():
    return [process for process in everyone() if not process.is_zombie]


def descendants():
    table, found = living(), [read(os.getpid())]
    for parent in found:
        found += [process for process in table if process.parent == parent.pid]
    return found[1:]


def depth(process: Process) -> int:
    """How many pid namespaces down it is."""
    with contextlib.suppress(OSError):
        status = Path(f"/proc/{process.pid}/status").read_text(errors="replace")
        return len(status.split("\nNSpid:")[1].split("\n")[0].split()) - 1
    return 0


def has_user_namespace(process: Process) -> bool:
    with contextlib.suppress(OSError):
        return os.readlink(f"/proc/{process.pid}/ns/user") != os.readlink("/proc/self/ns/user")
    return False


def kill(process):
    """Returns whether it was still there to be killed."""
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(process.pid)) as handle:
        if read(process.pid) == process:  # so the pidfd is of that very process
            signal.pidfd_send_signal(handle.fileno(), signal.SIGKILL)
            return True
    return False


def reap_children(but):
    for process in everyone():
        if process.is_zombie and process.parent == os.getpid() and process.pid != but:
            os.waitpid(process.pid, os.WNOHANG)


def mount_points(pid):
    lines = Path(f"/proc/{pid}/mountinfo").read_text().splitlines()
    return collections.Counter(line.split()[4] for line in lines)
