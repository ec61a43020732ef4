"""The graphs of differential tractography."""

from pathlib import Path

from tractlapse.differential.findings import Thresholds
from tractlapse.differential.outputs import BIDS_ENDINGS, PairIdentity
from tractlapse.interfaces import differential as steps
from tractlapse.interfaces import differential_group as group
from tractlapse.interfaces import differential_report as report
from tractlapse.interfaces.space import build_paper_space
from tractlapse.io.tracts import find_tracts
from tractlapse.stats.cohort import resolve_groups
from tractlapse.study import Source, Visit
from tractlapse.workflows.engine.graph import GroupGraph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, heads, space
from tractlapse.workflows.visit import correction, quality

GROUP_READS = ("qc.json", "summary.json", "sweep.tsv", "decrease_mni.nii.gz")


def init_differential_wf(graph: SubjectGraph) -> None:
    """Each follow-up against the baseline. All verdicts come first in the report."""
    sections = [_init_pair_wf(graph, followup) for followup in graph.subject.followups]
    for section in [verdict for verdict, *_ in sections] + [detail for _, *details in sections for detail in details]:
        graph.report(section)


def init_differential_group_wf(graph: GroupGraph) -> None:
    files = {
        (member.label, session): found
        for member in graph.members
        for session in member.days
        if (found := {name: one for name in GROUP_READS for one in member.find(f"*_{BIDS_ENDINGS[name]}", session)})
    }
    groups = resolve_groups({member.label: member.attributes for member in graph.members}, graph.settings.grouping)
    cohort = graph.add(group.gather_differential, files=files, groups=groups.of, control=groups.control)
    graph.add(group.export_differential, cohort=cohort)
    graph.report(graph.add(group.report_differential, cohort=cohort, groups=groups.of))


def _init_pair_wf(graph: SubjectGraph, followup: Visit) -> list[StepNode]:
    subject, settings, scope = graph.subject, graph.settings.differential, followup.label
    baseline, naming = subject.visit(subject.baseline), graph.naming(followup)
    days = None if followup.days is None or baseline.days is None else followup.days - baseline.days
    identity = PairIdentity(baseline.label, followup.label, subject.sham, days, settings.recipe)
    seeding = {"seeds": settings.seeds, "random_seed": graph.settings.general.random_seed}
    thresholds = Thresholds(settings.change_threshold, settings.length_threshold, **seeding)
    pair = {
        "comparison": _comparison(graph, followup, "followup"),
        "sham": _comparison(graph, subject.visit(subject.sham), "sham") if subject.sham else None,
    }
    cells = graph.add(steps.sweep_thresholds, scope, **pair, **seeding)
    result = graph.add(steps.track_difference, scope, **pair, thresholds=thresholds)
    where = {"space": _space(graph), "identity": identity}
    found = {"comparison": pair["comparison"], "result": result, **where}
    pathways = graph.add(steps.name_pathways, scope, **found, atlas=_atlas(settings.atlas))
    graph.add(steps.export_checks, scope, **pair, naming=naming)
    graph.add(
        steps.export_tables, scope, result=result, cells=cells, pathways=pathways, identity=identity, naming=naming
    )
    files = {"formats": graph.settings.general.tract_format, "naming": naming}
    graph.add(steps.export_findings, scope, **found, **files)
    scans = [_aligned(graph, visit) for visit in (baseline, followup)]
    return [
        graph.add(report.report_verdict, scope, result=result, pathways=pathways, identity=identity),
        graph.add(report.report_findings, scope, **found, cells=cells),
        graph.add(report.report_checks, scope, **pair, scans=scans, identity=identity),
    ]


def _atlas(folder: Path | None) -> dict[str, Source]:
    return {name: Source(path) for name, path in find_tracts(folder).items()} if folder else {}


def _space(graph: SubjectGraph) -> StepNode:
    if graph.settings.differential.recipe == "paper":
        return graph.add(build_paper_space, shared=space(graph), heads=heads(graph), baseline=graph.subject.baseline)
    return space(graph)


def _aligned(graph: SubjectGraph, visit: Visit) -> StepNode:
    return aligned(graph, visit, _space(graph) if graph.settings.differential.recipe == "paper" else None)


def _comparison(graph: SubjectGraph, visit: Visit, role: str) -> StepNode:
    visits = (graph.subject.visit(graph.subject.baseline), visit)
    return graph.add(
        steps.compare_scans,
        visit.label,
        role=role,
        scans=[_aligned(graph, one) for one in visits],
        qualities=[quality(graph, one) for one in visits],
        corrections=[correction(graph, one) for one in visits],
        recipe=graph.settings.differential.recipe,
        stop=graph.settings.quality.qc_policy == "stop",
    )
