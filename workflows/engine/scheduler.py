"""Nipype plugins for one machine that never wait for a worker that has died."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin
from nipype.pipeline.plugins.base import PluginBase

from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.processes import INTERRUPTIONS as INTERRUPTIONS
from tractlapse.workflows.engine.processes import Processes
from tractlapse.workflows.engine.resources import Resources

Notify = Callable[[StepNode, str], None]


class Frontier:
    """The steps of a graph whose inputs exist. Cached steps are passed over, and a failed one blocks what follows."""

    def __init__(self, graph: Any, notify: Notify) -> None:
        self._graph, self._notify, self._waiting = graph, notify, dict(graph.in_degree())
        self.ready: list[StepNode] = []
        self._release([node for node, count in self._waiting.items() if not count])

    def start(self, node: StepNode) -> None:
        self.ready.remove(node)
        self._notify(node, "start")

    def finish(self, node: StepNode, *, succeeded: bool) -> None:
        self._notify(node, "end" if succeeded else "exception")
        if succeeded:
            self._release(self._unblocked_by(node))

    def _release(self, nodes: list[StepNode]) -> None:
        while nodes:
            node = nodes.pop(0)
            if node.is_cached()[1]:
                self._notify(node, "end")
                nodes += self._unblocked_by(node)
            else:
                self.ready.append(node)

    def _unblocked_by(self, node: StepNode) -> list[StepNode]:
        for later in self._graph.successors(node):
            self._waiting[later] -= 1
        return [later for later in self._graph.successors(node) if not self._waiting[later]]


@dataclass(frozen=True)
class Job:
    node: StepNode
    process: Any
    threads: int


class LocalPlugin(PluginBase):
    """One process a step: imports are paid for once, memory is returned, and nothing is polled."""

    def __init__(self, resources: Resources, notify: Notify) -> None:
        super().__init__({})
        self._resources, self._notify, self._processes = resources, notify, Processes()
        self._jobs: list[Job] = []

    def run(self, graph: Any, config: object, updatehash: bool = False) -> None:
        self._frontier = Frontier(graph, self._notify)
        try:
            while self._frontier.ready or self._jobs:
                self._start_what_fits()
                ended = wait([job.process.sentinel for job in self._jobs])
                for job in [job for job in self._jobs if job.process.sentinel in ended]:
                    self._jobs.remove(job)
                    self._frontier.finish(job.node, succeeded=self._processes.collect(job.process))
        finally:
            self._processes.kill()

    def _start_what_fits(self) -> None:
        # Earlier subjects first, so that they finish; serial steps first, so that they overlap.
        for node in sorted(self._frontier.ready, key=lambda node: (node.graph_name, node.interface.cost.threaded)):
            threads = self._share(node) if node.interface.cost.threaded else 1
            cores = threads + sum(job.threads for job in self._jobs)
            memory = node.mem_gb + sum(job.node.mem_gb for job in self._jobs)
            if not self._jobs or (cores <= self._resources.cores and memory <= self._resources.memory_gb):
                self._start(node, threads)

    def _share(self, node: StepNode) -> int:
        """Processes scale better than threads, so subjects, and visits at the same step, divide the cores."""
        active = [*self._frontier.ready, *(job.node for job in self._jobs)]
        subjects = len({other.graph_name for other in active})
        alike = sum(type(other.interface) is type(node.interface) for other in active)
        side_by_side = max(1, min(max(subjects, alike), int(self._resources.memory_gb / node.mem_gb)))
        return min(self._resources.step_threads, max(1, self._resources.cores // side_by_side))

    def _start(self, node: StepNode, threads: int) -> None:
        node.inputs.num_threads = threads
        self._frontier.start(node)
        self._jobs.append(Job(node, self._processes.start(StepNode.run_recorded, node), threads))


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
