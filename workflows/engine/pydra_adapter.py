"""Running the Nipype graph on pydra: each node becomes a task, and each edge a file that one task hands on.

pydra schedules, and the nodes keep their own checked cache. pydra's cache is fresh for every run, because it
notices neither changed code nor damaged results, and a kill leaves locks in it.
"""

import asyncio
import logging
import pickle
import shutil
from pathlib import Path
from typing import Any

import networkx

from tractlapse.core.errors import InputError
from tractlapse.io.storage.files import write_text
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.processes import Processes
from tractlapse.workflows.engine.resources import Resources
from tractlapse.workflows.engine.scheduler import Notify

try:
    import cloudpickle  # type: ignore[import-untyped]
    from fileformats.generic import File
    from pydra.compose import python, workflow
    from pydra.engine.submitter import Submitter
    from pydra.workers.base import Worker
except ImportError as error:
    raise InputError("--engine pydra needs an extra. In the checkout, run: pip install '.[pydra]'") from error

DONE, FAILED, SKIPPED = "end", "exception", "skipped"


class PydraPlugin:
    """Takes the place of a Nipype plugin, and so is handed the same flattened graph."""

    def __init__(self, resources: Resources, notify: Notify, folder: Path) -> None:
        self.plugin_args: dict[str, object] = {}
        self._resources, self._notify, self._folder = resources, notify, folder

    def run(self, graph: Any, config: object, updatehash: bool = False) -> None:
        nodes: list[StepNode] = list(networkx.topological_sort(graph))
        workers, threads = self._pool_size(nodes)
        self._folder.mkdir(parents=True, exist_ok=True)
        for node in nodes:
            node.inputs.num_threads = threads
            Path(self._ticket(node)).write_bytes(pickle.dumps(node))
        plan = [(self._ticket(node), [self._ticket(one) for one in graph.predecessors(node)]) for node in nodes]
        logging.getLogger("pydra").setLevel(logging.CRITICAL)
        processes = Processes()
        worker = _OwnProcesses({self._ticket(node): node for node in nodes}, workers, processes, self._notify)
        try:
            with Submitter(worker=worker, cache_root=self._folder / "cache") as submitter:
                submitter(workflow.define(_translate, outputs={"last": File})(plan=plan), raise_errors=True)
        finally:
            processes.kill()
            shutil.rmtree(self._folder, ignore_errors=True)

    def _pool_size(self, nodes: list[StepNode]) -> tuple[int, int]:
        """pydra knows nothing of a task's needs, so the pool is sized for the largest step."""
        fitting = int(self._resources.memory_gb / max(node.mem_gb for node in nodes))
        workers = max(1, min(self._resources.cores, fitting))
        return workers, min(self._resources.step_threads, self._resources.cores // workers)

    def _ticket(self, node: StepNode) -> str:
        return str(self._folder / f"{node.graph_name}.{node.name}.pickle")


class _OwnProcesses(Worker):  # type: ignore[misc]
    """A pydra worker with a process for each job. In pydra's own pool, one killed process breaks every job."""

    _plugin_name = "tractlapse"

    def __init__(self, nodes: dict[str, StepNode], size: int, processes: Processes, notify: Notify) -> None:
        super().__init__()
        self._nodes, self._slots, self._processes, self._notify = nodes, asyncio.Semaphore(size), processes, notify

    async def run(self, job: Any, rerun: bool = False) -> Any:
        node, receipt = self._nodes[job.task.ticket], _receipt(job.task.ticket)
        upstream = [value for name, value in job.inputs.items() if name.startswith("upstream_")]
        if not all(Path(path).read_text() == DONE for path in upstream):
            write_text(receipt, SKIPPED)
            return job.run()
        if node.is_cached()[1]:
            write_text(receipt, DONE)
        elif not await self._run_apart(job):
            # The job then finds its receipt, and only hands the failure on.
            write_text(receipt, FAILED)
            Path(job.lockfile).unlink(missing_ok=True)
            shutil.rmtree(job.cache_dir, ignore_errors=True)
        self._notify(node, receipt.read_text())
        return job.run()

    async def _run_apart(self, job: Any) -> bool:
        async with self._slots:
            process, ended = self._processes.start(_run_job, cloudpickle.dumps(job)), asyncio.Event()
            self.loop.add_reader(process.sentinel, ended.set)
            await ended.wait()
            self.loop.remove_reader(process.sentinel)
            return self._processes.collect(process)


def _run_job(job: bytes) -> bool:
    return not cloudpickle.loads(job).run().errored


def _translate(plan: list[tuple[str, list[str]]]) -> Any:
    receipts: dict[str, Any] = {}
    for index, (ticket, earlier) in enumerate(plan):
        upstream = {f"upstream_{n}": receipts[name] for n, name in enumerate(earlier)}
        task = python.define(_run_node, inputs=dict.fromkeys(upstream, File), outputs={"receipt": File})
        receipts[ticket] = workflow.add(task(ticket=ticket, **upstream), name=f"step_{index}").receipt
    return receipts[plan[-1][0]]


def _run_node(ticket: str, **upstream: Any) -> Any:
    """A failure is an outcome and not an error, so that pydra goes on with the other subjects."""
    if not (receipt := _receipt(ticket)).exists():
        write_text(receipt, DONE if pickle.loads(Path(ticket).read_bytes()).run_recorded() else FAILED)
    return receipt


def _receipt(ticket: str) -> Path:
    return Path(ticket).with_suffix(".receipt")
