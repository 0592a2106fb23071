"""The zygote of the kind `python`: the script that the operator's own interpreter runs.

It has the launcher's capabilities until brood_python._native is loaded, which comes before any of
the operator's preloads.
"""

import os
import sys

if sys.hexversion < 0x03090000 or sys.implementation.name != "cpython":
    sys.exit("brood: a python zygote needs CPython 3.9 or later, not " + sys.version.split()[0])


def main():
    # type: () -> None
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
        sys.exit("brood: " + sys.executable + " cannot load Brood's extension: " + str(error))
    os.close(folder)
    for path in (__file__, sys.path[-1], os.path.join(sys.path.pop(), "brood_python")):
        sys.path_importer_cache.pop(path, None)
    for name in set(sys.modules) - stock_modules:
        del sys.modules[name]

    zygote = Zygote()
    zygote.preload()
    zygote.serve()


main()
