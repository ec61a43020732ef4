"""The subject's anatomy, which every analysis shares. Each function adds its nodes on first use."""

from typing import Any

from tractlapse.anatomy._parcellation import _names_beside, find_names_table, read_parcellation
from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.subjects import Source, Visit
from tractlapse.interfaces.steps import anatomy as steps
from tractlapse.interfaces.steps import own
from tractlapse.interfaces.steps.tensors import find_field_of_view, join_fields_of_view
from tractlapse.io.imaging._own import find_own_bundles, find_regions
from tractlapse.io.imaging.tracts import find_tracts
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, excluded, objection, space
from tractlapse.workflows.visit import _anatomical, corrected_head


def field_of_view(graph: SubjectGraph, visit: Visit | None = None) -> StepNode:
    """The mask of what a visit covers in the subject space, or of what any time point does."""
    if visit is None:
        seen = [field_of_view(graph, one) for one in graph.subject.time_points]
        return graph.add(join_fields_of_view, seen=seen, objections=_objections(graph))
    own = corrected_head(graph, visit)
    return graph.add(find_field_of_view, visit.label, space=space(graph), head=own, label=visit.label)


def mni(graph: SubjectGraph) -> StepNode:
    """The subject's one `MniMap`."""
    where = {"seen": field_of_view(graph), "space": space(graph), "excluded": excluded(graph)}
    return graph.add(steps.map_subject, **_time_points(graph), **where)


def peaks(graph: SubjectGraph, visit: Visit | None = None) -> StepNode:
    """The subject's `Peaks`, or those of one visit on its own."""
    if visit:
        return graph.add(steps.find_subject_peaks, visit.label, scans=[aligned(graph, visit)], objections=[""])
    return graph.add(steps.find_subject_peaks, **_time_points(graph))


def anatomy(graph: SubjectGraph) -> StepNode:
    """The subject's `Anatomy`."""
    folder = graph.settings.differential.atlas
    atlas = {name: Source(path) for name, path in find_tracts(folder).items()} if folder else {}
    found = graph.add(steps.track_pathways, peaks=peaks(graph), mni=mni(graph), space=space(graph), atlas=atlas)
    places = own_places(graph) if graph.settings.general.own_bundles else None
    return graph.add(own.join_own_bundles, anatomy=found, places=places) if places else found


def own_places(graph: SubjectGraph) -> StepNode | None:
    """The user's regions and bundles as `Place`s, if there are any for this subject."""
    general, subject = graph.settings.general, graph.subject
    regions = find_regions(general.regions, subject) if general.regions else []
    bundles = find_own_bundles(general.own_bundles, subject) if general.own_bundles else []
    if not regions and not bundles:
        return None
    tables = [_names_beside(file.source.path) for file in regions]
    images = {
        one.name: _anatomical(graph, subject.visit(one.visit), one.drawn_on) for one in regions if one.visit is not None
    }
    taken = [one.name for one in load_protocols(graph.settings.bundles.protocols)]
    files = {"regions": regions, "tables": [Source(one) if one else None for one in tables], "bundles": bundles}
    where = {"space": space(graph), "seen": field_of_view(graph), "mni": mni(graph)}
    return graph.add(
        own.place_own, **files, images=images, taken=taken, **where, peaks=peaks(graph) if bundles else None
    )


def export_anatomy(graph: SubjectGraph) -> None:
    """The pathways and the map to MNI space, in the baseline scan's world."""
    baseline, formats = graph.subject.visit(graph.subject.baseline), graph.settings.general.tract_format
    where = {"space": space(graph), "head": corrected_head(graph, baseline), "baseline": baseline.label}
    graph.add(steps.export_anatomy, anatomy=anatomy(graph), **where, formats=formats, naming=graph.naming())


def parcellation(graph: SubjectGraph) -> StepNode | None:
    """The user's `Parcellation`, if there is one. A bad one is refused now, before any step runs."""
    if not (image := graph.settings.differential.parcellation):
        return None
    names = find_names_table(image)
    if image.absolute() not in graph.sources:
        read_parcellation(image, names)
    return graph.add(steps.load_parcellation, image=Source(image), names=Source(names))


def _time_points(graph: SubjectGraph) -> dict[str, Any]:
    return {"scans": [aligned(graph, visit) for visit in graph.subject.time_points], "objections": _objections(graph)}


def _objections(graph: SubjectGraph) -> list[StepNode]:
    return [objection(graph, visit) for visit in graph.subject.time_points]
