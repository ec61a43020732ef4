"""The analyses. Each is a module with `init_<name>_wf` for a subject, `init_<name>_group_wf` for a cohort, or both."""

import importlib
from collections.abc import Iterable
from dataclasses import replace

from tractlapse.settings.analysis import ANALYSES
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import PREPARATION, Graph, GroupGraph, SubjectGraph
from tractlapse.workflows.space import require_quality
from tractlapse.workflows.visit import init_visit_wf


@Stage
def init_subject_wf(graph: SubjectGraph) -> None:
    subject = graph.subject
    _add_analyses(graph, "wf", ["differential"])
    # A sham is a yardstick for the comparison of two scans, and no time point.
    graph.subject = replace(subject, visits=subject.time_points, sham=None)
    _add_analyses(graph, "wf", [name for name in ANALYSES if name != "differential"])
    graph.subject, graph.analysis = subject, PREPARATION
    for visit in graph.subject.visits:
        init_visit_wf.add_to(graph, visit)
        # A comparison says for itself why it stopped.
        if set(graph.settings.analyses) != {"differential"} or not graph.subject.followups:
            require_quality(graph, visit)


@Stage
def init_group_wf(graph: GroupGraph) -> None:
    from tractlapse.workflows._flow import add_flow  # it imports analyses that a subject's run may not need

    _add_analyses(graph, "group_wf", ANALYSES)
    add_flow(graph)


def _add_analyses(graph: Graph, ending: str, names: Iterable[str]) -> None:
    for name in (name for name in names if name in graph.settings.analyses):
        graph.analysis = name
        if factory := getattr(importlib.import_module(f"tractlapse.workflows.{name}"), f"init_{name}_{ending}", None):
            factory.add_to(graph)
