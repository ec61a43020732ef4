"""The group level's account of who was left out."""

from tractlapse.interfaces.steps import flow as steps
from tractlapse.io.tabular.tables import Row
from tractlapse.stats.cohort import resolve_groups
from tractlapse.workflows.engine.graph import GroupGraph
from tractlapse.workflows.engine.node import StepNode


def add_flow(graph: GroupGraph) -> None:
    rows: list[Row] = [
        {"participant_id": one.subject, "session_id": one.visit, "what": one.kind, "reason": one.reason}
        | {"which": one.bundle or " ".join(map(str, one.volumes))}
        for one in graph.left_out
    ]
    rows += [
        {"participant_id": member.label, "session_id": visit, "what": "warning", "which": "", "reason": text}
        for member in graph.members
        for visit, text in member.warnings.items()
    ]
    groups = resolve_groups({member.label: member.attributes for member in graph.members}, graph.settings.grouping)
    analysed: dict[str, tuple[int, int]] = {}
    for member in graph.members:
        name = groups.of.get(member.label, "no group" if groups.of else "all")
        subjects, visits = analysed.get(name, (0, 0))
        analysed[name] = subjects + 1, visits + len(member.days)
    graph.add(steps.export_flow, rows=rows)
    graph.report(graph.add(steps.report_flow, rows=rows, analysed=analysed))


def add_both(graph: GroupGraph, name: str, rows: StepNode) -> None:
    """Show an analysis's tests with and without the visits that have a warning."""
    graph.add(steps.export_both, name, name=name, rows=rows)
    graph.report(graph.add(steps.report_both, name, name=name, rows=rows))
