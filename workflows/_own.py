"""A user's regions and bundles, and what one comparison shows in them and around a tumour or a cavity."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import own_change as steps
from tractlapse.workflows import masks
from tractlapse.workflows.anatomy import anatomy, own_places
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, excluded, outlines, space


def add_own_results(
    graph: SubjectGraph, followup: Visit, comparison: StepNode | None, evidence: StepNode
) -> list[StepNode]:
    """Gives the report's sections; there are none unless the user brought something."""
    subject, scope, naming = graph.subject, followup.label, graph.naming(followup)
    places, drawn, sections = own_places(graph), outlines(graph), []
    pair = (subject.visit(subject.baseline), followup)
    scans = {visit.label: aligned(graph, visit) for visit in pair}
    located = {"masks": drawn, "anatomy": anatomy(graph), "space": space(graph)}
    title = f"{followup.label}: " if len(subject.followups) > 1 else ""
    if places or drawn:
        given = {"comparison": comparison, "scans": list(scans.values()), "places": places, "excluded": excluded(graph)}
        tables = graph.add(steps.measure_own, scope, **given, **located)
        graph.add(steps.export_own_tables, scope, tables=tables, naming=naming)
        if drawn:
            shown = {"tables": tables, "scans": scans, "excluded": excluded(graph), "evidence": evidence}
            sections.append(graph.add(steps.report_masks, scope, **shown, **located, title=title))
        if places:
            sections.append(
                graph.add(steps.report_own, scope, tables=tables, places=places, space=space(graph), title=title)
            )
    # A dataset's T1w images are there for many reasons, while a pair's were asked for.
    with_t1w = [visit for visit in pair if visit.t1w and (drawn or not subject.label)]
    for visit in with_t1w[-1:]:
        on = {"image": masks.anatomy(graph, visit, "T1w"), "visit": visit.label}
        files = {"t1w": visit.t1w, "formats": graph.settings.general.tract_format, "naming": naming}
        graph.add(steps.export_on_t1w, scope, evidence=evidence, **located, **on, **files)
        sections.append(graph.add(steps.report_t1w, scope, **on, title=title))
    return sections
