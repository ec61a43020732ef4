"""One visit: read, check, mask and correct. Each function adds its steps on first use."""

from tractlapse.interfaces import correction as correcting
from tractlapse.interfaces import reading
from tractlapse.interfaces.quality import check_scan
from tractlapse.study import Visit
from tractlapse.workflows.graph import SubjectGraph
from tractlapse.workflows.node import StepNode


def init_visit_wf(graph: SubjectGraph, visit: Visit) -> None:
    """What every visit gets, whichever analyses run."""
    correction(graph, visit)


def scan(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The `Scan` as read."""
    return graph.add(reading.read, visit.label, runs=visit.runs, reading=graph.settings.reading)


def head(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The `Head` of the scan as read."""
    return graph.add(reading.mask_brain, visit.label, scan=scan(graph, visit), mask=visit.mask)


def quality(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The `ScanQuality` of the scan as read. Its gradient table is the one that later steps use."""
    return graph.add(
        check_scan,
        visit.label,
        scan=scan(graph, visit),
        head=head(graph, visit),
        settings=graph.settings.quality,
        recipe=graph.settings.differential.recipe,
    )


def correction(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The visit's `Correction`."""
    return graph.add(correcting.leave_uncorrected, visit.label, quality=quality(graph, visit))


def corrected_head(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The `Head` after correction, on the visit's own grid."""
    if graph.settings.correcting.preprocessed:
        return head(graph, visit)
    return graph.add(correcting.average_corrected, visit.label, head=head(graph, visit), **_corrected(graph, visit))


def native(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The corrected `AlignedScan` on the visit's own grid."""
    own = corrected_head(graph, visit)
    return graph.add(correcting.resample_native, visit.label, head=own, **_corrected(graph, visit))


def resampled(graph: SubjectGraph, visit: Visit, scope: str, target: StepNode) -> StepNode:
    """The corrected `AlignedScan` on a node's `Target`, as the node `<scope>_resample_scan`."""
    return graph.add(correcting.resample_scan, scope, target=target, **_corrected(graph, visit))


def _corrected(graph: SubjectGraph, visit: Visit) -> dict[str, StepNode]:
    return {"scan": scan(graph, visit), "correction": correction(graph, visit)}
