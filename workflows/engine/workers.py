"""Processes that run one step after another, which spares each step the loading of kernels, fonts and modules."""

import ctypes
import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from typing import Any

from tractlapse.interfaces.steps.usage import forget_peak, peak_mb
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.processes import Processes

RETIRING_MB = 700  # after a step this large the process ends, which surely returns its memory
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


@dataclass(frozen=True)
class Worker:
    process: Any
    connection: Any

    @property
    def signals(self) -> list[Any]:
        """One of these becomes ready when its step ends, in whatever way."""
        return [self.connection, self.process.sentinel]


class Workers:
    def __init__(self) -> None:
        self._processes = Processes()
        self._idle: list[Worker] = []

    def start(self, node: StepNode) -> Worker:
        for dead in [worker for worker in self._idle if not worker.process.is_alive()]:
            self._idle.remove(dead)
            self._retire(dead)
        worker = self._idle.pop() if self._idle else self._hire()
        with suppress(OSError):  # its death shows when it is collected
            worker.connection.send_bytes(pickle.dumps(node))
        return worker

    def collect(self, worker: Worker) -> bool:
        """Whether its step succeeded."""
        succeeded = staying = False
        with suppress(EOFError, OSError):
            if worker.connection.poll():
                succeeded, staying = worker.connection.recv()
        if staying:
            self._idle.append(worker)
        else:
            self._retire(worker)
        return succeeded

    def kill(self) -> None:
        self._processes.kill()

    def _hire(self) -> Worker:
        ours, theirs = Pipe()
        with theirs:
            return Worker(self._processes.start(_serve, theirs), ours)

    def _retire(self, worker: Worker) -> None:
        worker.process.kill()
        self._processes.collect(worker.process)
        worker.connection.close()


def _serve(connection: Any) -> bool:
    _keep_freed_memory()
    with suppress(EOFError, OSError):
        while True:
            node = pickle.loads(connection.recv_bytes())
            forget_peak()
            succeeded = node.run_recorded()
            sys.stdout.flush()
            connection.send((succeeded, succeeded and peak_mb() < RETIRING_MB))
    return True


def _keep_freed_memory() -> None:
    """glibc hands each large temporary array back to the system, and the next one then faults in page by page."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(M_MMAP_THRESHOLD, 32 << 20)
        tune(M_TRIM_THRESHOLD, 128 << 20)
