"""The further measures of `--maps`. Without any, nothing here adds a step."""

from collections.abc import Sequence

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import maps as steps
from tractlapse.settings.analysis import FITTED_MAPS
from tractlapse.workflows.engine.graph import PREPARATION, GroupGraph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, objection, space
from tractlapse.workflows.tensors import tensors
from tractlapse.workflows.visit import corrected_head, correction, quality

_IN_LESIONS = "desc-lesions_maps.tsv"


def maps(graph: SubjectGraph, visit: Visit) -> StepNode | None:
    """Gives the visit's `Maps` in the subject space. The report shows how they lie."""
    if not (names := graph.settings.general.maps):
        return None
    label, analysis = visit.label, graph.analysis
    graph.analysis = PREPARATION  # whichever analysis asks first
    scan = {"head": corrected_head(graph, visit), "quality": quality(graph, visit), "space": space(graph)}
    own = {
        name: graph.add(
            steps.register_map,
            f"{label}_{name}".lstrip("_"),
            image=image,
            **scan,
            field=tensors(graph, visit),
            correction=correction(graph, visit),
            label=label,
        )
        for name, image in visit.maps.items()
        if name in names
    }
    wanted = tuple(name for name in names if name in FITTED_MAPS)
    fitted = graph.add(steps.fit_shell_maps, label, scan=aligned(graph, visit), names=wanted) if wanted else None
    joined = graph.add(
        steps.join_maps, label, names=names, own=own, fitted=fitted or {}, objection=objection(graph, visit)
    )
    graph.report(graph.add(steps.report_maps, label, label=label, maps=joined, field=tensors(graph, visit)))
    graph.analysis = analysis
    return joined


def export_maps(graph: SubjectGraph, visit: Visit) -> None:
    """For the group level, which samples the profiles."""
    if found := maps(graph, visit):
        graph.add(steps.export_maps, visit.label, maps=found, naming=graph.naming(visit))


def report_in_bundles(graph: SubjectGraph, visits: dict[str, StepNode]) -> None:
    if names := graph.settings.general.maps:
        graph.report(graph.add(steps.report_bundle_maps, visits=visits, names=names))


def measure_in_regions(graph: SubjectGraph, evidence: StepNode, visits: Sequence[Visit]) -> list[StepNode]:
    """Gives the report's section. The last of `visits` is the follow-up."""
    if not (names := graph.settings.general.maps):
        return []
    scope, each = visits[-1].label, {visit.label: maps(graph, visit) for visit in visits}
    table = {"rows": graph.add(steps.measure_in_regions, scope, evidence=evidence, maps=each), "place": "label"}
    ending, naming = "desc-regions_maps.tsv" if graph.subject.label else "regions_maps.tsv", graph.naming(visits[-1])
    graph.add(steps.export_place_maps, scope, **table, names=names, naming=naming, ending=ending)
    return [
        graph.add(steps.report_place_maps, scope, title=f"Other maps in the regions: {scope}", **table, names=names)
    ]


def measure_in_lesions(graph: SubjectGraph, findings: StepNode) -> None:
    if not (names := graph.settings.general.maps):
        return
    each = {visit.label: maps(graph, visit) for visit in graph.subject.visits}
    table = {"rows": graph.add(steps.measure_in_lesions, findings=findings, maps=each, space=space(graph))}
    shared = {"place": "lesion", "names": names}
    graph.add(steps.export_place_maps, "lesions", **table, **shared, naming=graph.naming(), ending=_IN_LESIONS)
    graph.report(graph.add(steps.report_place_maps, "lesions", title="Other maps in the lesions", **table, **shared))


def gather_lesions(graph: GroupGraph) -> None:
    if tables := [table for member in graph.members for table in member.find(f"*_{_IN_LESIONS}")]:
        graph.add(steps.export_group_lesion_maps, tables=tables)
