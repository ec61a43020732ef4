"""Worker processes: forked on Linux, where that saves the imports, and spawned elsewhere."""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid
from tractlapse.core.imports import imports_uncollected
from tractlapse.core.streamlines import Streamlines

INTERRUPTIONS = (signal.SIGINT, signal.SIGTERM)
START_METHOD = "TRACTLAPSE_START_METHOD"
# The library imports these only when it needs them, so that a cached run need not.
SHARED_IMPORTS = ("scipy.ndimage", "scipy.optimize", "scipy.spatial", "matplotlib.figure")


class Processes:
    """Starts workers, and ends those that are left when the run does."""

    def __init__(self) -> None:
        method = os.environ.get(START_METHOD) or ("fork" if sys.platform == "linux" else "spawn")
        if method not in ("fork", "spawn"):
            raise InputError(f"{START_METHOD} is {method!r}; give fork or spawn.")
        self._context: Any = multiprocessing.get_context(method)
        self._cold = method == "fork"
        self._running: list[Any] = []

    def start(self, work: Callable[..., bool], *arguments: object) -> Any:
        """A process whose exit code is 0 if `work` returns true."""
        if self._cold:
            warm_up()
            self._cold = False
        sys.stdout.flush()
        process = self._context.Process(target=_work, args=(work, *arguments))
        # Python drops an interrupt that arrives during a fork, so it is held until the worker is on record.
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTIONS)
        try:
            process.start()
            self._running.append(process)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTIONS)
        return process

    def collect(self, process: Any) -> bool:
        """Wait for a worker, and say whether it succeeded."""
        process.join()
        self._running.remove(process)
        succeeded = not process.exitcode
        process.close()
        return succeeded

    def kill(self) -> None:
        for process in self._running:
            process.kill()
            process.join()


def warm_up() -> None:
    """What every worker would otherwise do for itself after it was forked."""
    with imports_uncollected():
        for module in SHARED_IMPORTS:
            importlib.import_module(module)
        # numba sets itself up at the first kernel call.
        Streamlines.from_list([]).density(Grid((1, 1, 1), np.eye(4)))


def _work(work: Callable[..., bool], *arguments: object) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    for interruption in INTERRUPTIONS:
        signal.signal(interruption, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTIONS)
    succeeded = work(*arguments)
    sys.stdout.flush()
    os._exit(0 if succeeded else 1)


def _die_with_parent() -> None:
    """An orphan would go on writing in a folder whose lock has passed to the next run."""
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        os._exit(1)
