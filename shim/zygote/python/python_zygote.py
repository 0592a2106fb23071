"""The zygote of the kind `python`: the script that the operator's own interpreter runs.

It runs under a uid of its own. The launcher's capabilities are effective until
brood_python._native is loaded, which comes before any of the operator's preloads. From then on they
are only permitted, which still leaves it as powerful as root. So it trusts the daemon, the
interpreter, what that runs as it starts (such as .pth files), and every preload. A job's code is
compiled and run only in a fork, inside the sandbox.

Keeping a module that one job imported would make the next such job quicker. It would also run a
stranger's code with those capabilities, so only the config says what is preloaded.
"""

import os
import sys


def refuse(cause):
    # type: (str) -> None
    """Has the zygote library tell the daemon, since the extension cannot be loaded."""
    try:
        import ctypes
        library = os.path.join(os.path.dirname(__file__), "../../lib/libbrood-zygote.so.1")
        ctypes.CDLL(library).brood_zygote_fail(cause.encode())
    except (ImportError, OSError):
        sys.exit("brood: " + cause)


def main():
    # type: () -> None
    if sys.hexversion < 0x03090000 or sys.implementation.name != "cpython":
        refuse("it needs CPython 3.9 or later, not " + " ".join(sys.version.split()))
    if "t" in sys.abiflags:
        refuse("this is a free-threaded build of Python; name one that has the GIL")
    # The bootstrap's own imports cannot wait: its folder is about to leave sys.path.
    laziness = getattr(sys, "get_lazy_imports", str)()
    set_laziness = getattr(sys, "set_lazy_imports", str)
    set_laziness("normal")
    # Jobs find no trace of the bootstrap, so that none of its names can hide one of theirs.
    stock_modules = set(sys.modules)
    if not sys.flags.isolated and not getattr(sys.flags, "safe_path", False):
        del sys.path[0]
    # By descriptor: once the capabilities are gone, a folder above this one may be closed to us.
    folder = os.open(os.path.dirname(__file__), os.O_PATH)
    sys.path.append("/proc/self/fd/" + str(folder))
    try:
        from brood_python.zygote import Zygote
    except ImportError as error:
        refuse(sys.executable + " cannot load Brood's extension: " + str(error))
    set_laziness(laziness)
    os.close(folder)
    for path in (__file__, sys.path[-1], os.path.join(sys.path.pop(), "brood_python")):
        sys.path_importer_cache.pop(path, None)
    for name in set(sys.modules) - stock_modules:
        del sys.modules[name]

    zygote = Zygote()
    zygote.preload()
    zygote.serve()


main()
