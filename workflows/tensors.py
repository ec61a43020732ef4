"""Tensor steps that the analyses share. Each function adds its node on first use."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import tensors as steps
from tractlapse.interfaces.steps.own import export_own_bundles
from tractlapse.workflows import anatomy
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, objection, space
from tractlapse.workflows.visit import corrected_head, correction, scan

SHARED = "tensors"


def tensors(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The visit's `TensorField` in the subject space."""
    return graph.add(steps.fit_tensors, visit.label, scan=aligned(graph, visit))


def native_tensors(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The visit's `TensorField` on its own grid."""
    inputs = {"scan": scan(graph, visit), "correction": correction(graph, visit), "head": corrected_head(graph, visit)}
    return graph.add(steps.fit_native_tensors, visit.label, **inputs)


def template(graph: SubjectGraph) -> StepNode:
    """The subject's mean `TensorField`."""
    fields = [tensors(graph, visit) for visit in graph.subject.visits]
    return graph.add(steps.build_template, fields=fields, objections=objections(graph))


def field_of_view(graph: SubjectGraph, visit: Visit | None = None) -> StepNode:
    """The mask of what a visit, or the template, covers in the subject space."""
    return anatomy.field_of_view(graph, visit)


def mni(graph: SubjectGraph, visit: Visit | None = None) -> StepNode:
    """The subject's `MniMap`, or that of one visit on its own."""
    if visit is None or len(graph.subject.visits) == 1:
        return anatomy.mni(graph)
    own = {"field": tensors(graph, visit), "seen": field_of_view(graph, visit)}
    return graph.add(steps.map_to_mni, visit.label, **own, space=space(graph))


def export_tensor_files(graph: SubjectGraph) -> None:
    """The template and the visits in the subject space, for users and for the group level.

    Outputs are recorded by analysis, so each that needs these files would otherwise lose them to the other's run.
    """
    analysis, graph.analysis = graph.analysis, SHARED
    whole = {"template": template(graph), "seen": field_of_view(graph), "mni": mni(graph)}
    graph.add(steps.export_template, **whole, naming=graph.naming())
    for visit in graph.subject.visits:
        own = {"field": tensors(graph, visit), "objection": objection(graph, visit), "naming": graph.naming(visit)}
        graph.add(steps.export_tensors, visit.label, **own, space=space(graph))
    if graph.settings.general.own_bundles and (places := anatomy.own_places(graph)):
        files = {"formats": graph.settings.general.tract_format, "naming": graph.naming()}
        graph.add(export_own_bundles, places=places, space=space(graph), **files)
    graph.analysis = analysis


def objections(graph: SubjectGraph) -> list[StepNode]:
    return [objection(graph, visit) for visit in graph.subject.visits]
