"""Building Nipype workflows from steps."""

import dataclasses
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Workflow

from tractlapse.core._foreign import graph_of
from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Source, Subject, Visit
from tractlapse.interfaces.steps.base import LINK_PREFIX, Link, Step
from tractlapse.interfaces.steps.report import export_section
from tractlapse.io.results.ledger import Ledger
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import source_digest
from tractlapse.io.studies._exclusions import Exclusion
from tractlapse.settings import Settings
from tractlapse.workflows.engine.node import StepNode

DIGESTS = "digests"  # the folder that remembers the inputs' digests
PREPARATION = "preparation"  # stands for the analysis in steps that every analysis needs


@dataclass(frozen=True)
class Folders:
    out: Path
    work: Path


def safe_name(text: str) -> str:
    """A name that Nipype, shells and file systems accept, and that no other text shares."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", text)
    return safe if safe == text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _node_name(interface: type[Step], scope: str) -> str:
    return safe_name("_".join(part for part in (scope, interface.__name__) if part))


def _same(one: Any, other: Any) -> bool:
    """Equality, except that files are told apart by their paths, which `Source` leaves out."""
    if one is other:
        return True
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(item, other[key]) for key, item in one.items())
    if dataclasses.is_dataclass(one) and type(one) is type(other):
        return all(_same(getattr(one, field.name), getattr(other, field.name)) for field in dataclasses.fields(one))
    return bool(one == other)


class Graph:
    """A workflow to which each step is added once, however many analyses ask for it."""

    def __init__(self, name: str, settings: Settings, folders: Folders, scan_gb: float = 0.0) -> None:
        self.name = safe_name(name)
        self.settings = settings
        self.folders = folders
        self.scan_gb = scan_gb
        self.workflow = Workflow(self.name)
        self.nodes: dict[str, StepNode] = {}
        self._inputs: dict[str, tuple[type[Step], dict[str, Any]]] = {}
        self._stand_ins: dict[str, StepNode] = {}
        self._asked: dict[StepNode, None] | None = None  # while a stage is being added, the nodes that it asks for
        self.sources: dict[Path, Source] = {}
        self.analysis = ""
        self.reports = Naming("")

    def add(self, interface: type[Step], scope: str = "", /, **inputs: Any) -> StepNode:
        """The node `<scope>_<step>`. An input is a setting, a node, or a list or dict of these.

        A file is passed as a `Source`, also inside a dataclass, and is then known by its content.
        To ask for a node again is fine, but with other inputs it needs another scope.
        """
        name = _node_name(interface, scope)
        if name in self._inputs and not _same(self._inputs[name], (interface, inputs)):
            raise ValueError(f"{self.name} already has a node {name}, with other inputs. Give this one another scope.")
        node = self._stand_ins.get(name) or self.nodes.get(name) or self._new(interface, scope, name, inputs)
        if self._asked is not None:
            self._asked[node] = None
        return node

    def provide(self, interface: type[Step], scope: str, node: StepNode) -> None:
        """Let `node` stand in wherever that step is asked for, as when its result was made earlier."""
        self._stand_ins[_node_name(interface, scope)] = node

    def _new(self, interface: type[Step], scope: str, name: str, inputs: dict[str, Any]) -> StepNode:
        upstream: list[StepNode] = []
        values = {key: self._prepare(value, upstream) for key, value in inputs.items()}
        if unknown := set(values) - set(interface.input_spec.class_trait_names()):
            raise TypeError(f"{interface.__name__} has no input {unknown}")
        if interface.exports:
            values["ledger"] = Ledger(self.folders.out, f"{self.name}/{name}")
        cost = interface.cost
        node = self.nodes[name] = StepNode(interface(**values), name, mem_gb=cost.base_gb + cost.copies * self.scan_gb)
        node.graph_name, node.scope, node.analysis = self.name, scope, self.analysis
        self._inputs[name] = interface, inputs
        self.workflow.add_nodes([node])
        for index, source in enumerate(upstream):
            self.workflow.connect(source, "result", node, f"{LINK_PREFIX}{index}")
        return node

    def report(self, section: StepNode, naming: Naming | None = None) -> None:
        """Show a node's `Section` in this graph's report, or in that of the subject that `naming` gives."""
        label = f"{self.analysis}_{section.name}"
        name = (naming or self.reports).path(Path(), f"{label}.json", "figures")
        name = name if name.parent.name else "figures" / name
        self.add(export_section, section.name, section=section, name=name.as_posix())

    def as_dot(self) -> str:
        edges = "".join(f'  "{early.name}" -> "{late.name}";\n' for early, late in graph_of(self.workflow).edges())
        return f'digraph "{self.name}" {{\n{edges}}}\n'

    def _prepare(self, value: Any, upstream: list[StepNode]) -> Any:
        value = getattr(value, "result_node", value)  # a stage's workflow stands for the node that it ends in
        if isinstance(value, StepNode):
            upstream.append(value)
            return Link(len(upstream) - 1)
        if isinstance(value, dict):
            return {key: self._prepare(item, upstream) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self._prepare(item, upstream) for item in value)
        if isinstance(value, Source):
            return self._fingerprinted(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = {f.name: self._prepare(getattr(value, f.name), upstream) for f in dataclasses.fields(value)}
            return dataclasses.replace(value, **fields)
        return value

    def identified(self, value: Any) -> Any:
        """`value` with a digest in each of its sources."""
        return self._prepare(value, [])

    def _fingerprinted(self, source: Source) -> Source:
        path = source.path.absolute()
        try:
            if path not in self.sources:
                self.sources[path] = Source(path, source_digest(path, self.folders.work / DIGESTS))
            return self.sources[path]
        except OSError as error:
            raise bad_file(path, f"cannot be read ({error.strerror})", "Check the path and its permissions") from error


class SubjectGraph(Graph):
    def __init__(self, subject: Subject, settings: Settings, folders: Folders, scan_gb: float = 0.0) -> None:
        super().__init__(subject.label or "pair", settings, folders, scan_gb)
        self.subject = subject  # without the sham, while an analysis that has no use for one is added
        self.every_visit = subject.visits
        self.reports = self.naming()

    def naming(self, visit: Visit | None = None) -> Naming:
        return Naming(self.subject.label, visit.label if visit else "")


@dataclass(frozen=True)
class Member:
    """A subject at the group level, which knows it only by its current outputs."""

    label: str
    days: dict[str, float | None]  # visit label to days since the first visit, in order of time
    attributes: dict[str, str]  # its row of participants.tsv, with lower-case column names
    root: Path = dataclasses.field(compare=False)
    files: tuple[str, ...] = dataclasses.field(compare=False)
    scanners: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)  # visit label to `Visit.scanner`
    visit_attributes: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)  # to `Visit.attributes`
    nominal_days: bool = False  # the days come from labels such as ses-6mo
    order_assumed: bool = False
    warnings: dict[str, str] = dataclasses.field(default_factory=dict)  # visit label to what its page warns of

    def find(self, pattern: str, session: str | None = None) -> list[Source]:
        """Its outputs whose names match, such as `*_bundles.tsv`; of one visit if `session` is given."""
        paths = [Path(name) for name in self.files]
        return [
            Source(self.root / path)
            for path in paths
            if fnmatch(path.name, pattern) and (not session or session in path.parts)
        ]


class GroupGraph(Graph):
    def __init__(
        self, members: list[Member], settings: Settings, folders: Folders, left_out: Sequence[Exclusion] = ()
    ) -> None:
        super().__init__("group", settings, folders)
        self.members = members
        self.left_out = left_out
        self.reports = Naming("group")
