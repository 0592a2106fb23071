"""Stops the pools and helper processes that a preload has used. A job starts its own."""

from __future__ import annotations

import gc
import os
import sys
import time

from . import _native

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PATIENCE = 5.0  # seconds, for the work that a pool still has


def stop_thread_pool(executor: Any) -> None:
    """Ends the threads of a ThreadPoolExecutor, which starts others for its next piece of work."""
    if executor._shutdown or not executor._threads:
        return
    executor._shutdown = True
    executor._work_queue.put(None)  # each worker passes this on as it ends
    deadline = time.monotonic() + PATIENCE
    for thread in list(executor._threads):
        thread.join(max(deadline - time.monotonic(), 0))
        if not thread.is_alive():
            executor._threads.discard(thread)
    executor._shutdown = False
    executor._idle_semaphore = type(executor._idle_semaphore)(0)


def stop_reusable_executor(module: Any) -> None:
    executor, module._executor = module._executor, None
    if executor is not None:
        getattr(executor, "terminate", executor.shutdown)()
        del executor
        gc.collect()  # its locks report to the resource tracker as they are freed


def stop_fork_server(module: Any) -> None:
    module._forkserver._stop()
    folder = sys.modules["multiprocessing.process"]._current_process._config.get("tempdir")
    if folder:
        os.rmdir(folder)


def stop_resource_tracker(module: Any) -> None:
    """It ends by itself once nobody holds its pipe."""
    tracker = module._resource_tracker
    descriptor, tracker._fd, tracker._pid = tracker._fd, None, None
    if descriptor is not None:
        os.close(descriptor)


def unlink_semaphores(synchronize: Any) -> None:
    """A lock has a name so that a spawned process can open it. Jobs name their own copies."""
    for finalizer in list(synchronize.util._finalizer_registry.values()):
        if finalizer._callback is synchronize.SemLock._cleanup:
            name_on_demand(finalizer._weakref())
            finalizer()


def name_on_demand(lock: Any) -> None:
    def pickle() -> object:
        del lock.__getstate__
        _native.name_semaphore(lock._semlock.handle, lock._semlock.name)
        return lock.__getstate__()

    lock.__getstate__ = pickle
