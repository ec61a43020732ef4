"""The analyses. Each is a module with `init_<name>_wf` for a subject, `init_<name>_group_wf` for a cohort, or both."""

import importlib

from tractlapse.settings.analysis import ANALYSES
from tractlapse.workflows.engine.graph import PREPARATION, Graph, GroupGraph, SubjectGraph
from tractlapse.workflows.space import require_quality
from tractlapse.workflows.visit import init_visit_wf


def init_subject_wf(graph: SubjectGraph) -> None:
    _add_analyses(graph, "wf")
    graph.analysis = PREPARATION
    for visit in graph.subject.visits:
        init_visit_wf(graph, visit)
        # A comparison says for itself why it stopped.
        if set(graph.settings.analyses) != {"differential"} or not graph.subject.followups:
            require_quality(graph, visit)


def init_group_wf(graph: GroupGraph) -> None:
    _add_analyses(graph, "group_wf")


def _add_analyses(graph: Graph, ending: str) -> None:
    for name in (name for name in ANALYSES if name in graph.settings.analyses):
        graph.analysis = name
        if factory := getattr(importlib.import_module(f"tractlapse.workflows.{name}"), f"init_{name}_{ending}", None):
            factory(graph)
