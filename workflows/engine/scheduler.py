"""Nipype plugins for one machine that never wait for a worker that has died."""

import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import numpy as np
from nipype.pipeline.plugins import MultiProcPlugin
from nipype.pipeline.plugins.base import PluginBase

from tractlapse.geometry import Grid
from tractlapse.streamlines import Streamlines
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.resources import Resources

INTERRUPTIONS = (signal.SIGINT, signal.SIGTERM)

Notify = Callable[[StepNode, str], None]


@dataclass(frozen=True)
class Job:
    node: StepNode
    process: Any
    threads: int


class LocalPlugin(PluginBase):
    """One forked process a step: imports are paid for once, memory is returned, and nothing is polled."""

    def __init__(self, resources: Resources, notify: Notify) -> None:
        super().__init__({})
        self._resources, self._notify = resources, notify
        self._context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._jobs: list[Job] = []
        self._ready: list[StepNode] = []
        self._warm = False

    def run(self, graph: Any, config: object, updatehash: bool = False) -> None:
        self._graph, self._waiting = graph, dict(graph.in_degree())
        self._release([node for node, count in self._waiting.items() if not count])
        try:
            while self._ready or self._jobs:
                self._start_what_fits()
                ended = wait([job.process.sentinel for job in self._jobs])
                for job in [job for job in self._jobs if job.process.sentinel in ended]:
                    self._finish(job)
        finally:
            for job in self._jobs:
                job.process.kill()
                job.process.join()

    def _release(self, nodes: list[StepNode]) -> None:
        """Queue nodes whose inputs exist, passing straight over those that are cached."""
        while nodes:
            node = nodes.pop(0)
            if node.is_cached()[1]:
                self._notify(node, "end")
                nodes += self._unblocked_by(node)
            else:
                self._ready.append(node)

    def _unblocked_by(self, node: StepNode) -> list[StepNode]:
        for later in self._graph.successors(node):
            self._waiting[later] -= 1
        return [later for later in self._graph.successors(node) if not self._waiting[later]]

    def _start_what_fits(self) -> None:
        # Earlier subjects first, so that they finish; serial steps first, so that they overlap.
        for node in sorted(self._ready, key=lambda node: (node.graph_name, node.interface.cost.threaded)):
            threads = self._share(node) if node.interface.cost.threaded else 1
            cores = threads + sum(job.threads for job in self._jobs)
            memory = node.mem_gb + sum(job.node.mem_gb for job in self._jobs)
            if not self._jobs or (cores <= self._resources.cores and memory <= self._resources.memory_gb):
                self._start(node, threads)

    def _share(self, node: StepNode) -> int:
        """Processes scale better than threads, so subjects, and visits at the same step, divide the cores."""
        active = [*self._ready, *(job.node for job in self._jobs)]
        subjects = len({other.graph_name for other in active})
        alike = sum(type(other.interface) is type(node.interface) for other in active)
        side_by_side = max(1, min(max(subjects, alike), int(self._resources.memory_gb / node.mem_gb)))
        return min(self._resources.step_threads, max(1, self._resources.cores // side_by_side))

    def _start(self, node: StepNode, threads: int) -> None:
        if not self._warm:
            # numba sets itself up at the first kernel call; do that once, and not in every worker.
            Streamlines.from_list([]).density(Grid((1, 1, 1), np.eye(4)))
            gc.freeze()  # or each worker's collector would touch, and so copy, every page of this process
            self._warm = True
        self._ready.remove(node)
        node.inputs.num_threads = threads
        self._notify(node, "start")
        sys.stdout.flush()
        process = self._context.Process(target=_run_node, args=(node,))
        # Python drops an interrupt that arrives during a fork, so it is held until the worker is on record.
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTIONS)
        try:
            process.start()
            self._jobs.append(Job(node, process, threads))
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTIONS)

    def _finish(self, job: Job) -> None:
        job.process.join()
        self._jobs.remove(job)
        self._notify(job.node, "exception" if job.process.exitcode else "end")
        if not job.process.exitcode:
            self._release(self._unblocked_by(job.node))
        job.process.close()


def _run_node(node: StepNode) -> None:
    for interruption in INTERRUPTIONS:
        signal.signal(interruption, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTIONS)
    succeeded = node.run_recorded()
    sys.stdout.flush()
    os._exit(0 if succeeded else 1)


class WatchfulMultiProcPlugin(MultiProcPlugin):
    """Nipype's MultiProc, except that a killed worker fails the steps then running and the pool is renewed."""

    pool: ProcessPoolExecutor

    def _async_callback(self, future: Any) -> None:
        if future.exception() is None:
            super()._async_callback(future)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception():
            return {"result": None, "traceback": [repr(future.exception())], "taskid": taskid}
        return super()._get_result(taskid)

    def _submit_job(self, node: StepNode, updatehash: bool = False) -> Any:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenExecutor:
            self.pool = ProcessPoolExecutor(self.processors)
            return super()._submit_job(node, updatehash)
