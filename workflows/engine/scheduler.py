"""Nipype plugins for one machine that never wait for a worker that has died."""

from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import networkx
from nipype.pipeline.plugins import MultiProcPlugin
from nipype.pipeline.plugins.base import PluginBase

from tractlapse.core._foreign import SurvivingPool
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.processes import INTERRUPTIONS as INTERRUPTIONS
from tractlapse.workflows.engine.resources import Resources
from tractlapse.workflows.engine.workers import Workers

LONG_STEP = 5
LARGE_GB = 4.0  # of a step's declared memory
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
    """Steps run in worker processes. One that dies costs only its step, and nothing is polled."""

    def __init__(self, resources: Resources, notify: Notify) -> None:
        super().__init__({})
        self._resources, self._notify, self._workers = resources, notify, Workers()
        self._jobs: list[Job] = []

    def run(self, graph: Any, config: object, updatehash: bool = False) -> None:
        self._frontier, self._ahead = Frontier(graph, self._notify), _work_ahead(graph)
        try:
            while self._frontier.ready or self._jobs:
                self._start_what_fits()
                ended = set(wait([signal for job in self._jobs for signal in job.process.signals]))
                for job in [job for job in self._jobs if ended.intersection(job.process.signals)]:
                    self._jobs.remove(job)
                    self._frontier.finish(job.node, succeeded=self._workers.collect(job.process))
        finally:
            self._workers.kill()

    def _start_what_fits(self) -> None:
        # Earlier subjects first, so that they finish. Light steps with little after them are left to fill the gaps.
        for node in sorted(self._frontier.ready, key=self._urgency):
            threads = self._share(node) if node.interface.cost.threaded else 1
            cores = threads + sum(job.threads for job in self._jobs)
            memory = node.mem_gb + sum(job.node.mem_gb for job in self._jobs)
            fits = cores <= self._resources.cores and memory <= self._resources.memory_gb
            if not self._jobs or (fits and not any(_take_turns(node, job.node) for job in self._jobs)):
                self._start(node, threads)

    def _urgency(self, node: StepNode) -> tuple[str, float]:
        return node.graph_name, -self._ahead[node]

    def _share(self, node: StepNode) -> int:
        """Processes scale better than threads, so subjects, and the steps that can use threads, divide the cores."""
        running, ready = [job.node for job in self._jobs], self._frontier.ready
        subjects = len({other.graph_name for other in running + ready})
        # A step with much less after it can wait; it would soon end, and leave its share idle.
        pressing = [other for other in ready if 2 * self._ahead[other] >= self._ahead[node]]
        beside = [other for other in running + pressing if other is node or not _take_turns(node, other)]
        alike = sum(other.interface.cost.threaded for other in beside)
        side_by_side = max(1, min(max(subjects, alike), int(self._resources.memory_gb / node.mem_gb)))
        return min(self._resources.step_threads, max(1, self._resources.cores // side_by_side))

    def _start(self, node: StepNode, threads: int) -> None:
        node.inputs.num_threads = threads
        self._frontier.start(node)
        self._jobs.append(Job(node, self._workers.start(node), threads))


def _take_turns(one: StepNode, other: StepNode) -> bool:
    """A subject holds one very large scan at a time, and its steps share that scan's work out to threads instead."""
    return bool(one.graph_name == other.graph_name and min(one.mem_gb, other.mem_gb) > LARGE_GB)


def _work_ahead(graph: Any) -> dict[StepNode, float]:
    """The longest chain from each step to the end, in which a step that can use threads counts as a long one."""
    ahead: dict[StepNode, float] = {}
    for node in reversed(list(networkx.topological_sort(graph))):
        own = LONG_STEP if node.interface.cost.threaded else 1
        ahead[node] = own + max((ahead[later] for later in graph.successors(node)), default=0)
    return ahead


class WatchfulMultiProcPlugin(SurvivingPool, MultiProcPlugin):
    """Nipype's MultiProc, except that a killed worker fails the steps then running and the pool is renewed."""
