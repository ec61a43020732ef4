"""The graphs of the bundles analysis."""

from typing import Any

from tractlapse.bundles.protocols import ALL, Protocol, load_protocols
from tractlapse.bundles.rois import DrawnGate, find_drawn_gates
from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import bundles as steps
from tractlapse.interfaces.steps import bundles_report as report
from tractlapse.interfaces.steps.flow import compare_bundle_tests
from tractlapse.interfaces.steps.tensors import export_native_maps
from tractlapse.workflows import anatomy, maps
from tractlapse.workflows import tensors as shared
from tractlapse.workflows._flow import add_both
from tractlapse.workflows.design import bundle_choice, visit_rows, warned_visits
from tractlapse.workflows.design import study_design as study_design
from tractlapse.workflows.dispersion import ndtrack_field, noddi_in_space, noddi_shells
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import Graph, GroupGraph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import excluded, objection, space
from tractlapse.workflows.visit import quality


@Stage
def init_bundles_wf(graph: SubjectGraph) -> None:
    subject, drawn = graph.subject, _drawn_gates(graph)
    shared.export_tensor_files(graph)
    gates = _placed_gates(graph)
    if on_template := [gate for gate in drawn if gate.visit is None]:
        gates = graph.add(steps.redraw_gates, placed=gates, drawn=on_template, space=space(graph))
    manual = [gate for gate in drawn if gate.visit is not None]
    whole = {"template": _tracked_template(graph), "coverage": _coverage(graph), "peaks": _peaks(graph)}
    formats = graph.settings.general.tract_format
    if _has_own_bundles(graph):
        gates = graph.add(steps.choose_tracking, gatings=gates, **whole)
    fixed = graph.add(steps.preselect_bundles, **whole, gatings=gates)
    if places := anatomy.own_places(graph):
        sampled = {"template": whole["template"], "coverage": whole["coverage"]}
        fixed = graph.add(steps.join_own_places, fixed=fixed, places=places, **sampled)
    graph.add(steps.export_template_bundles, **whole, fixed=fixed, formats=formats, naming=graph.naming())
    visits = {visit.label: _add_visit(graph, visit, gates, manual, fixed) for visit in subject.visits}
    moved = {visit.label: _deformation(graph, visit) for visit in subject.visits if visit.label != subject.baseline}
    graph.add(steps.export_gates, gatings=gates, space=space(graph), naming=graph.naming())
    graph.add(
        steps.export_measures, visits=visits, deformations=moved, baseline=subject.baseline, naming=graph.naming()
    )
    template, days = shared.template(graph), {visit.label: visit.days for visit in subject.visits}
    tensors = {visit.label: shared.tensors(graph, visit) for visit in subject.visits}
    course = {"visits": visits, "days": days}
    where = {"fixed": fixed, "coverage": whole["coverage"], "space": space(graph)}
    changes = graph.add(steps.estimate_changes, tensors=tensors, **where, **course)
    graph.add(steps.export_changes, changes=changes, naming=graph.naming())
    tracker = graph.settings.bundles.tracker
    graph.report(graph.add(report.report_bundles, template=template, **course, tracker=tracker, changes=changes))
    maps.report_in_bundles(graph, visits)
    placing = {"template": template, "mni": shared.mni(graph), "gatings": gates, "deformations": moved}
    graph.report(graph.add(report.report_template, **placing))


@Stage
def init_bundles_group_wf(graph: GroupGraph) -> None:
    if not (tables := [table for member in graph.members for table in member.find(f"*_{steps.TABLE}")]):
        return
    asked = graph.settings.bundles.bundles
    wanted = [one.name for one in protocols(graph)] if asked and ALL not in map(str.lower, asked) else []
    rows = graph.add(steps.gather_bundles, tables=tables, choice=bundle_choice(graph, wanted))
    design = study_design(graph)
    summary = graph.add(steps.summarise_bundles, rows=rows, design=design, plan=graph.settings.grouping)
    graph.add(steps.export_visit_table, "bundles", name="bundles", rows=visit_rows(graph))
    graph.add(steps.export_group_bundles, rows=rows)
    graph.add(steps.export_bundle_statistics, summary=summary)
    titles = {one.name: one.title for one in load_protocols(graph.settings.bundles.protocols, [ALL])}
    graph.report(graph.add(report.report_group_bundles, rows=rows, summary=summary, design=design, titles=titles))
    if warned := warned_visits(graph):
        fewer = graph.add(steps.summarise_bundles, "unwarned", rows=rows, design=design.without(warned))
        add_both(graph, "bundles", graph.add(compare_bundle_tests, every=summary, fewer=fewer))


def protocols(graph: Graph) -> tuple[Protocol, ...]:
    return load_protocols(graph.settings.bundles.protocols, graph.settings.bundles.bundles)


def noddi(graph: SubjectGraph, visit: Visit) -> StepNode | None:
    """The visit's NODDI maps in the subject space, when they are fitted anyway."""
    fitted = "dispersion" in graph.settings.analyses or graph.settings.bundles.tracker == "ndtrack"
    return noddi_in_space(graph, visit) if fitted else None


def shells(graph: SubjectGraph, visit: Visit) -> StepNode | str:
    """What tells whether two visits' NODDI can be compared."""
    return noddi_shells(graph, visit) if noddi(graph, visit) else ""


def _add_visit(
    graph: SubjectGraph, visit: Visit, gates: StepNode, manual: list[DrawnGate], fixed: StepNode
) -> StepNode:
    label, naming, stopped = visit.label, graph.naming(visit), objection(graph, visit)
    where = {"space": space(graph), "label": label}
    gatings = {"alisa": gates}
    if manual:
        gatings["manual"] = graph.add(steps.read_manual_gates, label, known=gates, drawn=manual, **where)
    gatings["atlas"] = _placed_gates(graph, visit, gates if _has_own_bundles(graph) else None)
    tracking = _tracking(graph, visit) | {"gatings": gatings}
    about = {"seen": shared.field_of_view(graph, visit), "noddi": noddi(graph, visit), "quality": quality(graph, visit)}
    sampling = {"fixed": fixed, "shells": shells(graph, visit), "objection": stopped, "maps": maps.maps(graph, visit)}
    found = graph.add(steps.select_bundles, label, **tracking, **where, **about, **sampling)
    formats = graph.settings.general.tract_format
    graph.add(steps.export_bundles, label, **tracking, found=found, formats=formats, naming=naming)
    graph.add(export_native_maps, label, field=shared.native_tensors(graph, visit), objection=stopped, naming=naming)
    return found


def _tracked_template(graph: SubjectGraph) -> StepNode:
    if not (tissue := excluded(graph)):
        return shared.template(graph)
    visits = {
        "fields": [shared.tensors(graph, one) for one in graph.subject.visits],
        "objections": shared.objections(graph),
    }
    return graph.add(steps.bridge_template, template=shared.template(graph), **visits, excluded=tissue)


def _coverage(graph: SubjectGraph) -> StepNode:
    visits = graph.subject.visits
    fields, seen = [shared.tensors(graph, one) for one in visits], [shared.field_of_view(graph, one) for one in visits]
    left_out = {"objections": shared.objections(graph), "excluded": excluded(graph)}
    return graph.add(steps.find_coverage, fields=fields, seen=seen, **left_out)


def _tracking(graph: SubjectGraph, visit: Visit) -> dict[str, Any]:
    dispersed = graph.settings.bundles.tracker == "ndtrack"
    return {
        "field": shared.tensors(graph, visit),
        "coverage": _coverage(graph),
        "dispersion": ndtrack_field(graph, visit) if dispersed else None,
        "random_seed": graph.settings.general.random_seed if dispersed else 0,
        "peaks": _peaks(graph, visit),
    }


def _peaks(graph: SubjectGraph, visit: Visit | None = None) -> StepNode | None:
    """Only for a run that may need them: one with a pathway, or with the user's own definitions."""
    needed = any(one.pathway for one in protocols(graph)) or _has_own_bundles(graph)
    return anatomy.peaks(graph, visit) if needed else None


def _has_own_bundles(graph: SubjectGraph) -> bool:
    gated = [one.name for one in protocols(graph) if not one.pathway]
    drawn = [gate.tract for gate in _drawn_gates(graph) if gate.visit is None]
    return bool({name.lower() for name in gated + drawn} - {one.name.lower() for one in load_protocols()})


def _placed_gates(graph: SubjectGraph, visit: Visit | None = None, like: StepNode | None = None) -> StepNode:
    placing = {"protocols": protocols(graph), "mni": shared.mni(graph, visit), "space": space(graph)}
    if visit is None:
        return graph.add(steps.place_gates, **placing)
    return graph.add(steps.place_gates, visit.label or "visit", **placing, like=like or ())


def _deformation(graph: SubjectGraph, visit: Visit) -> StepNode:
    pair = (graph.subject.visit(graph.subject.baseline), visit)
    fields, objections = [shared.tensors(graph, one) for one in pair], [objection(graph, one) for one in pair]
    return graph.add(
        steps.check_deformation, visit.label, template=shared.template(graph), fields=fields, objections=objections
    )


def _drawn_gates(graph: SubjectGraph) -> list[DrawnGate]:
    """Those of the visits and bundles that this run is about."""
    settings, labels = graph.settings.bundles, [visit.label for visit in graph.subject.visits]
    if not settings.rois:
        return []
    selection = graph.settings.selection
    all_visits = not (selection.session_label or selection.bids_filter_file or graph.subject.skipped) or labels == [""]
    drawn = find_drawn_gates(settings.rois, graph.folders.out, graph.subject.label, labels if all_visits else None)
    left_out = {one.name.lower() for one in load_protocols(settings.protocols, [ALL] if settings.bundles else [])} - {
        one.name.lower() for one in protocols(graph)
    }
    return [gate for gate in drawn if gate.visit in (None, *labels) and gate.tract.lower() not in left_out]
