"""Running a part of a graph as one Nipype interface, in the calling process."""

import logging
import shutil
import tempfile
import typing
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import networkx
from nipype.interfaces.base import SimpleInterface

from tractlapse.core._foreign import graph_of
from tractlapse.core.errors import bad_file
from tractlapse.interfaces.steps.base import RESULT, default_environment
from tractlapse.interfaces.steps.report import export_section
from tractlapse.workflows.engine.graph import Folders, Graph
from tractlapse.workflows.engine.node import StepNode

LOG = logging.getLogger("nipype.interface")


class GraphInterface(SimpleInterface):  # type: ignore[misc]
    def __init__(self, **inputs: Any) -> None:
        with default_environment(NIPYPE_NO_ET="1"):  # or Nipype asks the network for its latest version
            super().__init__(**inputs)

    def _plan(self, given: dict[str, Any], folders: Folders) -> tuple[Graph, Sequence[StepNode]]:
        """A graph, and those of its steps that are wanted. They run in this order, after what they need."""
        raise NotImplementedError

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        """The outputs that are no files."""
        return {}

    def _run_interface(self, runtime: Any) -> Any:
        home = Path(runtime.cwd).absolute()
        with tempfile.TemporaryDirectory(prefix=".tractlapse-", dir=home) as scratch:
            folders = Folders(Path(scratch, "out"), Path(scratch, "work"))
            graph, wanted = self._plan(self.inputs.get_traitsfree(), folders)
            _run_steps(graph, wanted, self.inputs.num_threads)
            names = [name for node in wanted if node.interface.exports for name in node.inputs.ledger.files()]
            _publish(names, graph, home)
        files = self._files([home / name for name in names])
        self._results = files | {name: value for name, value in self._values(files).items() if value is not None}
        return runtime

    def _files(self, paths: Sequence[Path]) -> dict[str, Any]:
        files: dict[str, Any] = {}
        for name, port in self.output_spec.class_traits().items():
            found = [str(path) for path in paths if port.named and fnmatchcase(path.name, port.named)]
            if port.named and typing.get_origin(port.holds) is list:
                files[name] = found
            elif found:
                files[name] = found[0]
        return files


def exports(graph: Graph) -> list[StepNode]:
    """The steps that write results, without those of the report."""
    nodes = graph.nodes.values()
    return [node for node in nodes if node.interface.exports and not isinstance(node.interface, export_section)]


def link(path: Path, target: str) -> None:
    """Put a file where the graphs look for it, in a folder laid out like a dataset."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():
        raise bad_file(target, f"has the same name as {path.readlink()}", "Give each file once")
    path.symlink_to(Path(target).absolute())


def _run_steps(graph: Graph, wanted: Iterable[StepNode], threads: int) -> None:
    """Results pass through files, as under the command, so the numbers are the same and memory is freed."""
    edges = graph_of(graph.workflow)
    results: dict[StepNode, str] = {}
    for last in wanted:
        for node in networkx.dfs_postorder_nodes(edges.reverse(copy=False), last):
            if node in results:
                continue
            for earlier in edges.predecessors(node):
                node.inputs.trait_set(**{port: results[earlier] for _, port in edges[earlier][node]["connect"]})
            (folder := graph.folders.work / node.name).mkdir(parents=True)
            node.interface.run(cwd=folder, num_threads=threads)
            results[node] = str(folder / RESULT)


def _publish(names: Sequence[str], graph: Graph, home: Path) -> None:
    inputs = {path.resolve() for path in graph.sources}
    if clash := [home / name for name in names if (home / name).resolve() in inputs]:
        raise bad_file(clash[0], "is an input, and an output would replace it", "Run the interface in another folder")
    for name in names:
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(graph.folders.out / name, home / name)
