"""Steps that the analyses share: the subject space, and each visit resampled into it."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps.own import build_masked_space, exclude_masks, place_outline
from tractlapse.interfaces.steps.quality import find_objection, stop_on_objection
from tractlapse.interfaces.steps.space import build_space, place_visit
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.visit import _anatomical, corrected_head, quality, resampled


def heads(graph: SubjectGraph) -> dict[str, StepNode]:
    return {visit.label: corrected_head(graph, visit) for visit in graph.every_visit}


def space(graph: SubjectGraph) -> StepNode:
    """Gives the `SubjectSpace`."""
    nonlinear = graph.settings.general.registration == "nonlinear"
    if masks := outlines(graph):
        return graph.add(build_masked_space, heads=heads(graph), masks=masks, nonlinear=nonlinear)
    return graph.add(build_space, heads=heads(graph), nonlinear=nonlinear)


def outlines(graph: SubjectGraph) -> list[StepNode]:
    """Gives each visit's tumours and cavities, as `Drawn`."""
    return [
        graph.add(
            place_outline,
            f"{visit.label}_{one.label}".lstrip("_"),
            outline=one,
            visit=visit.label,
            head=corrected_head(graph, visit),
            image=_anatomical(graph, visit, one.drawn_on),
        )
        for visit in graph.every_visit
        for one in visit.outlines
    ]


def excluded(graph: SubjectGraph, into: StepNode | None = None) -> StepNode | None:
    """Gives the voxels that those masks rule out, of the subject space or of the space `into`."""
    masks = outlines(graph)
    return graph.add(exclude_masks, "paper" if into else "", masks=masks, space=into or space(graph)) if masks else None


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
