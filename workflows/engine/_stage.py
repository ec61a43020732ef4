"""A stage of the pipeline as a Nipype workflow of its own."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import update_wrapper
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import networkx
from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, SimpleInterface, TraitedSpec, traits
from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

from tractlapse.core._foreign import graph_of, place_node
from tractlapse.core.errors import InputError
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import default_environment
from tractlapse.io.storage.files import source_digest
from tractlapse.workflows.engine.graph import Graph
from tractlapse.workflows.engine.node import StepNode

OwnGraph = TypeVar("OwnGraph", bound=Graph)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Stage(Generic[OwnGraph, Arguments, Result]):
    """Turns a function that adds steps to a graph into an `init_*_wf`, which returns them as a `Workflow`.

    The workflow holds the stage's steps and all that they need, so it runs alone or nested in another.
    `inputnode.in_files` lists the files that the steps read; connect it to put your own versions in their place.
    `outputnode` has `out_dir`, `out_files`, and `result` for a stage that ends in one step.

    The command calls `add_to` instead, so that its stages share one copy of each step.
    """

    def __init__(self, add_to: Callable[Concatenate[OwnGraph, Arguments], Result]) -> None:
        self.add_to = add_to
        update_wrapper(self, add_to)

    def __call__(self, graph: OwnGraph, *arguments: Arguments.args, **named: Arguments.kwargs) -> Any:
        outer, asked = graph._asked, dict[StepNode, None]()
        graph._asked = asked
        try:
            last = self.add_to(graph, *arguments, **named)
        finally:
            graph._asked = None if outer is None else outer | asked
        with default_environment(NIPYPE_NO_ET="1"):
            name = f"{graph.name}_{self.add_to.__name__.removeprefix('init_')}"
            return _workflow(graph, name, asked, last if isinstance(last, StepNode) else None)


def _workflow(graph: Graph, name: str, wanted: Iterable[StepNode], last: StepNode | None) -> Any:
    whole = graph_of(graph.workflow)
    needed = {node for one in wanted for node in (one, *networkx.ancestors(whole, one))}
    copies = {node: copy.deepcopy(node) for node in whole if node in needed}
    for node in copies.values():
        place_node(node, None)
        # A step's records lie beside its result, where Nipype would by default delete them.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
    workflow = Workflow(name)
    workflow.add_nodes(list(copies.values()))
    edges = whole.subgraph(needed).edges(data=True)
    workflow.connect([(copies[early], copies[late], list(edge["connect"])) for early, late, edge in edges])
    _add_inputnode(workflow, graph, copies.values())
    outputnode = _add_outputnode(workflow, graph, [node for node in copies.values() if node.interface.exports])
    if last:
        workflow.connect(copies[last], "result", outputnode, "result")
        workflow.result_node = last
    return workflow


def _add_inputnode(workflow: Any, graph: Graph, nodes: Iterable[StepNode]) -> None:
    ports = [(node, port, value) for node in nodes for port, value in node.inputs.get().items() if sources_in(value)]
    paths = list(dict.fromkeys(str(source.path) for *_, value in ports for source in sources_in(value)))
    inputnode = Node(IdentityInterface(["in_files"]), "inputnode")
    inputnode.inputs.in_files = paths
    identify = Node(_Identify(planned=paths, digests=str(graph.folders.work / "digests")), "identify")
    workflow.connect(inputnode, "in_files", identify, "in_files")
    for node, port, value in ports:
        workflow.connect(identify, ("sources", _swap, value), node, port)


def _add_outputnode(workflow: Any, graph: Graph, exports: list[StepNode]) -> Any:
    outputnode = Node(IdentityInterface(["out_dir", "out_files", "result"], mandatory_inputs=False), "outputnode")
    listing = Node(_List(folder=str(graph.folders.out), ledgers=[node.inputs.ledger for node in exports]), "list_files")
    if exports:
        finished = Node(Merge(len(exports)), "finished", run_without_submitting=True)
        workflow.connect([(node, finished, [("result", f"in{n}")]) for n, node in enumerate(exports, 1)])
        workflow.connect(finished, "out", listing, "after")
    workflow.connect([(listing, outputnode, [("out_dir", "out_dir"), ("out_files", "out_files")])])
    return outputnode


def sources_in(value: Any) -> list[Source]:
    if isinstance(value, Source):
        return [value]
    if dataclasses.is_dataclass(value):
        value = vars(value)
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return [source for item in items for source in sources_in(item)]


def with_sources(value: Any, sources: Mapping[str, Source]) -> Any:
    """`value` with each of its files replaced by the one that `sources` has for its path."""
    if isinstance(value, Source):
        return sources[str(value.path)]
    if isinstance(value, dict):
        return {key: with_sources(item, sources) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(with_sources(item, sources) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: with_sources(getattr(value, field.name), sources) for field in dataclasses.fields(value)}
        return dataclasses.replace(value, **fields)
    return value


def _swap(sources, value):  # type: ignore[no-untyped-def]  # Nipype runs this source without our imports
    from tractlapse.workflows.engine._stage import with_sources

    return with_sources(value, sources)


class _IdentifyInputs(BaseInterfaceInputSpec):  # type: ignore[misc]
    in_files = InputMultiObject(File(exists=True))
    planned = traits.List(traits.Str)
    digests = traits.Str()


class _Sources(TraitedSpec):  # type: ignore[misc]
    sources = traits.Any(desc="for each file that was planned with, the one to read, known by its content")


class _Identify(SimpleInterface):  # type: ignore[misc]
    input_spec, output_spec, _always_run = _IdentifyInputs, _Sources, True

    def _run_interface(self, runtime: Any) -> Any:
        given, planned = [Path(path) for path in self.inputs.in_files or ()], self.inputs.planned
        if len(given) != len(planned):
            raise InputError(f"in_files has {len(given)} files. Give one for each of {', '.join(planned)}.")
        sources = [Source(path, source_digest(path, Path(self.inputs.digests))) for path in given]
        self._results["sources"] = dict(zip(planned, sources, strict=True))
        return runtime


class _ListInputs(BaseInterfaceInputSpec):  # type: ignore[misc]
    folder = traits.Str()
    ledgers = traits.Any(nohash=True)
    after = traits.Any(nohash=True)


class _Files(TraitedSpec):  # type: ignore[misc]
    out_dir = traits.Str(desc="the output folder")
    out_files = traits.List(File(exists=True), desc="what the stage wrote there")


class _List(SimpleInterface):  # type: ignore[misc]
    input_spec, output_spec, _always_run = _ListInputs, _Files, True

    def _run_interface(self, runtime: Any) -> Any:
        files = [str(ledger.root / name) for ledger in self.inputs.ledgers for name in ledger.files()]
        self._results.update(out_dir=self.inputs.folder, out_files=files)
        return runtime
