"""Steps that the analyses share: the subject space, and each visit resampled into it."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps.quality import find_objection, stop_on_objection
from tractlapse.interfaces.steps.space import build_space, place_visit
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.visit import corrected_head, quality, resampled


def heads(graph: SubjectGraph) -> dict[str, StepNode]:
    return {visit.label: corrected_head(graph, visit) for visit in graph.every_visit}


def space(graph: SubjectGraph) -> StepNode:
    """Gives the `SubjectSpace`."""
    return graph.add(build_space, heads=heads(graph), nonlinear=graph.settings.general.registration == "nonlinear")


def aligned(graph: SubjectGraph, visit: Visit, into: StepNode | None = None) -> StepNode:
    """Gives the visit's `AlignedScan` in the subject space, or in the space `into`."""
    scope = f"{visit.label}_paper" if into else visit.label
    target = graph.add(place_visit, scope, space=into or space(graph), label=visit.label)
    return resampled(graph, visit, scope, target)


def objection(graph: SubjectGraph, visit: Visit) -> StepNode:
    """Gives why quality control stops the visit, or an empty string."""
    stop = graph.settings.quality.qc_policy == "stop"
    return graph.add(find_objection, visit.label, quality=quality(graph, visit), stop=stop, protocol=visit.objection)


def require_quality(graph: SubjectGraph, visit: Visit) -> StepNode:
    """Fails if there is an objection, which sets the run's exit status."""
    return graph.add(stop_on_objection, visit.label, objection=objection(graph, visit))
