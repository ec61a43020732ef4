"""The graphs of differential tractography."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tractlapse.anatomy._atlas import require_pathways
from tractlapse.change._outputs import BIDS_ENDINGS
from tractlapse.change.trend import FEWEST_VISITS, SUMMARY
from tractlapse.core.subjects import Source, Visit
from tractlapse.differential.findings import Thresholds
from tractlapse.differential.outputs import MASK_NOTE, PairIdentity
from tractlapse.differential.report import pair_title
from tractlapse.interfaces.steps import differential as steps
from tractlapse.interfaces.steps import differential_group as group
from tractlapse.interfaces.steps import differential_inference as tests
from tractlapse.interfaces.steps import differential_report as report
from tractlapse.interfaces.steps.differential_maps import export_fibre_maps
from tractlapse.interfaces.steps.slices import report_slices
from tractlapse.interfaces.steps.space import build_paper_space
from tractlapse.io.imaging.tracts import find_tracts
from tractlapse.stats.cohort import resolve_groups
from tractlapse.stats.scanners import scanner_warning
from tractlapse.workflows._own import add_own_results
from tractlapse.workflows._trial import add_whole_brain
from tractlapse.workflows.anatomy import anatomy, export_anatomy, parcellation
from tractlapse.workflows.design import warned_visits
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import GroupGraph, Member, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.maps import measure_in_regions
from tractlapse.workflows.space import aligned, excluded, heads, objection, space
from tractlapse.workflows.visit import correction, quality

GROUP_READS = ("qc.json", "summary.json", "sweep.tsv", "decrease_mni.nii.gz", "regions_mni.nii.gz")


@Stage
def init_differential_wf(graph: SubjectGraph) -> None:
    """Each follow-up against the baseline, and the trend over all. All verdicts come first in the report."""
    subject = graph.subject
    sections = [_add_trend(graph)] if len(subject.time_points) >= FEWEST_VISITS else []
    sections += [_add_pair(graph, followup) for followup in subject.followups]
    # Each begins with its verdict and the view that stands beside it.
    verdicts = [one for own in sections for one in own[:2]]
    browser = [_add_slices(graph)] if sections else []
    if sections:
        export_anatomy(graph)
    if subject.label:
        _add_fibre_maps(graph)
    for section in (*verdicts[:2], *browser, *verdicts[2:], *(one for own in sections for one in own[2:])):
        graph.report(section)


@Stage
def init_differential_group_wf(graph: GroupGraph) -> None:
    files = {
        (member.label, session): found | _confounds(member)
        for member in graph.members
        for session in member.days
        if "qc.json" in (found := {n: one for n in GROUP_READS for one in member.find(f"*_{BIDS_ENDINGS[n]}", session)})
    }
    groups = resolve_groups({member.label: member.attributes for member in graph.members}, graph.settings.grouping)
    trends = {member.label: one for member in graph.members for one in member.find(f"*_{SUMMARY}")}
    cohort = graph.add(
        group.gather_differential,
        files=files,
        groups=groups.of,
        control=groups.healthy,
        trends=trends,
        warned=warned_visits(graph),
    )
    graph.add(group.export_differential, cohort=cohort)
    graph.report(graph.add(group.report_differential, cohort=cohort, groups=groups.of))
    add_whole_brain(graph)


def _confounds(member: Member) -> dict[str, Source]:
    return {session: one for session in member.days for one in member.find("*_desc-confounds_timeseries.tsv", session)}


def _add_pair(graph: SubjectGraph, followup: Visit) -> list[StepNode]:
    subject, settings, scope = graph.subject, graph.settings.differential, followup.label
    baseline, naming = subject.visit(subject.baseline), graph.naming(followup)
    identity = _identity(graph, (baseline, followup))
    seeding = {"seeds": settings.seeds, "random_seed": graph.settings.general.random_seed}
    thresholds = Thresholds(settings.change_threshold, settings.length_threshold, **seeding)
    pair = {
        "comparison": _comparison(graph, followup, "followup"),
        "sham": _comparison(graph, subject.visit(subject.sham), "sham") if subject.sham else None,
    }
    cells = graph.add(steps.sweep_thresholds, scope, **pair, **seeding)
    result = graph.add(
        steps.track_difference, scope, **pair, thresholds=thresholds, adult_length=not settings.length_given
    )
    where = {"space": _space(graph), "identity": identity}
    found = {"comparison": pair["comparison"], "result": result, **where}
    located = {"anatomy": anatomy(graph), "shared": space(graph)}
    pathways = graph.add(steps.name_findings, scope, **found, **located)
    graph.add(steps.export_checks, scope, **pair, naming=naming)
    evidence = _evidence(graph, followup, "followup")
    names = _names(graph, followup, evidence)
    test = {"evidence": evidence, "names": names, "identity": identity}
    graph.add(steps.export_tables, scope, result=result, cells=cells, pathways=pathways, **test, naming=naming)
    files = {"formats": graph.settings.general.tract_format, "naming": naming}
    graph.add(steps.export_findings, scope, **found, **files, **located)
    placed = {"space": space(graph), "anatomy": anatomy(graph)}
    graph.add(tests.export_regions, scope, **test, comparison=pair["comparison"], **placed, **files)
    scans = [_aligned(graph, visit) for visit in (baseline, followup)]
    shown = {"evidence": evidence, "names": names, "space": space(graph), "title": pair_title(identity)}
    return [
        graph.add(report.report_verdict, scope, result=result, pathways=pathways, **test, space=space(graph)),
        graph.add(report.report_overview, scope, evidence=evidence, names=names, space=space(graph)),
        graph.add(tests.report_regions, scope, **shown),
        *measure_in_regions(graph, evidence, (baseline, followup)),
        *add_own_results(graph, followup, pair["comparison"], evidence),
        graph.add(report.report_findings, scope, **found, cells=cells),
        graph.add(report.report_checks, scope, **pair, scans=scans, identity=identity),
    ]


def _add_fibre_maps(graph: SubjectGraph) -> None:
    """What the group level reads. A pair has no group level, and so has none."""
    for visit in graph.subject.time_points:
        evidence = _evidence(graph, visit, "followup") if visit in graph.subject.followups else None
        own = {"scan": aligned(graph, visit), "objection": objection(graph, visit), "naming": graph.naming(visit)}
        graph.add(
            export_fibre_maps, visit.label, anatomy=anatomy(graph), evidence=evidence, is_baseline=not evidence, **own
        )


def _add_slices(graph: SubjectGraph) -> StepNode:
    visits = graph.subject.time_points
    t1ws = {visit.label: visit.t1w for visit in visits if visit.t1w}
    return graph.add(
        report_slices,
        scans={visit.label: aligned(graph, visit) for visit in visits},
        heads={label: head for label, head in heads(graph).items() if label in t1ws},
        t1ws=t1ws,
        space=space(graph),
        baseline=graph.subject.baseline,
    )


def _add_trend(graph: SubjectGraph) -> list[StepNode]:
    subject, visits = graph.subject, graph.subject.time_points
    comparisons = {visit.label: _comparison(graph, visit, "followup") for visit in subject.followups}
    series = graph.add(tests.choose_series, days={one.label: one.days for one in visits}, comparisons=comparisons)
    scans = {visit.label: aligned(graph, visit) for visit in visits}
    evidence = graph.add(tests.examine_trend, series=series, scans=scans, sham=_sham(graph), **_setting(graph))
    names = _names(graph, None, evidence)
    identity = replace(_identity(graph, visits), baseline=subject.baseline)
    found = {"evidence": evidence, "names": names, "series": series, "identity": identity}
    files = {"formats": graph.settings.general.tract_format, "naming": graph.naming()}
    graph.add(tests.export_trend, **found, space=space(graph), **files)
    pictures = graph.add(
        tests.report_regions, "trend", evidence=evidence, names=names, space=space(graph), title="Trend"
    )
    overview = graph.add(report.report_overview, "trend", evidence=evidence, names=names, space=space(graph))
    return [graph.add(tests.report_trend, **found), overview, pictures]


def _identity(graph: SubjectGraph, visits: Sequence[Visit]) -> PairIdentity:
    subject, first, last = graph.subject, visits[0], visits[-1]
    days = None if last.days is None or first.days is None else last.days - first.days
    return PairIdentity(
        *(first.label, last.label, subject.sham, days, graph.settings.differential.recipe),
        order="assumed" if subject.order_doubt else "given",
        order_note=subject.order_doubt,
        interval_is_nominal=subject.nominal_days,
        scanner_note=scanner_warning({visit.label: visit.scanner for visit in visits}),
        mask_note=MASK_NOTE if any(visit.outlines for visit in graph.every_visit) else "",
    )


def _evidence(graph: SubjectGraph, visit: Visit, role: str) -> StepNode:
    """The test always works in the space that favours no visit, whichever the recipe."""
    return graph.add(
        tests.examine_pair,
        visit.label,
        comparison=_comparison(graph, visit, role),
        scans=[aligned(graph, one) for one in (graph.subject.visit(graph.subject.baseline), visit)],
        sham=None if role == "sham" else _sham(graph),
        labels=(graph.subject.baseline, visit.label),
        **_setting(graph),
    )


def _setting(graph: SubjectGraph) -> dict[str, Any]:
    """What every test of a subject is given. A name that no pathway has is refused now, before any step runs."""
    settings = graph.settings.differential
    if not graph.settings.general.own_bundles:  # whose names are known only once they are placed
        require_pathways(settings.expect, find_tracts(settings.atlas) if settings.atlas else ())
    return {"space": space(graph), "anatomy": anatomy(graph), "expect": settings.expect, "excluded": excluded(graph)}


def _sham(graph: SubjectGraph) -> StepNode | None:
    return _evidence(graph, graph.subject.visit(graph.subject.sham), "sham") if graph.subject.sham else None


def _names(graph: SubjectGraph, followup: Visit | None, evidence: StepNode) -> StepNode:
    """Of a comparison, or of the trend. What its regions disconnect is written too."""
    scope = followup.label if followup else "trend"
    if parcels := parcellation(graph):
        where = {"anatomy": anatomy(graph), "parcellation": parcels, "naming": graph.naming(followup)}
        graph.add(tests.export_disconnections, scope, evidence=evidence, trend=not followup, **where)
    return graph.add(tests.list_regions, scope, evidence=evidence)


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
        excluded=excluded(graph, _space(graph) if graph.settings.differential.recipe == "paper" else None),
    )
