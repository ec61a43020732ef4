"""Running the Nipype graph on pydra: each node becomes a task, and each edge a file that one task hands on.

pydra schedules, and the nodes keep their own checked cache. pydra's cache is fresh for every run, because it
notices neither changed code nor damaged results, and a kill leaves locks in it.
"""

import logging
import pickle
import shutil
from pathlib import Path
from typing import Any

import networkx

from tractlapse.errors import InputError
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.resources import Resources
from tractlapse.workflows.engine.scheduler import Notify

try:
    from fileformats.generic import File
    from pydra.compose import python, workflow
    from pydra.engine.submitter import Submitter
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
            self._ticket(node).write_bytes(pickle.dumps(node))
        plan = [
            (str(self._ticket(node)), [str(self._ticket(one)) for one in graph.predecessors(node)]) for node in nodes
        ]
        logging.getLogger("pydra").setLevel(logging.CRITICAL)
        try:
            with Submitter(worker="cf", n_procs=workers, cache_root=self._folder / "cache") as submitter:
                submitter(workflow.define(_translate, outputs={"last": File})(plan=plan), raise_errors=False)
            self._report(graph, nodes)
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _pool_size(self, nodes: list[StepNode]) -> tuple[int, int]:
        """pydra knows nothing of a task's needs, so the pool is sized for the largest step."""
        fitting = int(self._resources.memory_gb / max(node.mem_gb for node in nodes))
        workers = max(1, min(self._resources.cores, fitting))
        return workers, min(self._resources.step_threads, self._resources.cores // workers)

    def _ticket(self, node: StepNode) -> Path:
        return self._folder / f"{node.graph_name}.{node.name}.pickle"

    def _report(self, graph: Any, nodes: list[StepNode]) -> None:
        """A node with no receipt, though its inputs were ready, lost its worker."""
        done: set[StepNode] = set()
        for node in nodes:
            if done.issuperset(graph.predecessors(node)):
                receipt = self._ticket(node).with_suffix(".receipt")
                succeeded = receipt.exists() and receipt.read_text() == DONE
                self._notify(node, DONE if succeeded else FAILED)
                done |= {node} if succeeded else set()


def _translate(plan: list[tuple[str, list[str]]]) -> Any:
    receipts: dict[str, Any] = {}
    for index, (ticket, earlier) in enumerate(plan):
        upstream = {f"upstream_{n}": receipts[name] for n, name in enumerate(earlier)}
        task = python.define(_run_node, inputs=dict.fromkeys(upstream, File), outputs={"receipt": File})
        receipts[ticket] = workflow.add(task(ticket=ticket, **upstream), name=f"step_{index}").receipt
    return receipts[plan[-1][0]]


def _run_node(ticket: str, **upstream: Any) -> Any:
    """A failure is an outcome and not an error, so that pydra goes on with the other subjects."""
    outcome = SKIPPED
    if all(Path(receipt).read_text() == DONE for receipt in upstream.values()):
        outcome = DONE if pickle.loads(Path(ticket).read_bytes()).run_recorded() else FAILED
    receipt = Path(ticket).with_suffix(".receipt")
    receipt.write_text(outcome)
    return receipt
