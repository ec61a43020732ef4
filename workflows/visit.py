"""One visit: read, check, mask and correct. Each function adds its steps on first use."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import correction as correcting
from tractlapse.interfaces.steps import reading, undistorting
from tractlapse.interfaces.steps.masks import align_anatomy
from tractlapse.interfaces.steps.quality import check_scan
from tractlapse.io.imaging.masks import Anatomical
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode


@Stage
def init_visit_wf(graph: SubjectGraph, visit: Visit) -> None:
    """What every visit gets, whichever analyses run."""
    settings, naming = graph.settings.correcting, graph.naming(visit)
    fitted, after = correction(graph, visit), corrected_head(graph, visit)
    if not settings.preprocessed:
        graph.add(correcting.export_confounds, visit.label, naming=naming, correction=fitted, head=after)
    if settings.write_corrected:
        graph.add(correcting.export_corrected, visit.label, naming=naming, head=after, **_corrected(graph, visit))
    section = graph.add(
        correcting.describe_correction,
        visit.label,
        before=head(graph, visit),
        after=after,
        label=visit.label,
        cleaning=tuple(name for name in ("preprocessed", "denoise", "unring") if getattr(settings, name)),
        **_corrected(graph, visit),
    )
    graph.report(section)


def scan(graph: SubjectGraph, visit: Visit) -> StepNode:
    """The `Scan` as read."""
    read = graph.add(
        reading.read, visit.label, runs=visit.runs, reading=graph.settings.reading, matching=visit.matching
    )
    return (
        graph.add(undistorting.apply_grad_dev, visit.label, scan=read, image=visit.grad_dev) if visit.grad_dev else read
    )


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
    wanted, label = graph.settings.correcting, visit.label
    if wanted.preprocessed:
        return graph.add(correcting.leave_uncorrected, label, quality=quality(graph, visit))
    if visit.field_map:
        return graph.add(undistorting.apply_field_map, label, scan=_moved(graph, visit), files=visit.field_map)
    if visit.opposite:
        both = {one.label: _moved(graph, one) for one in graph.every_visit if one.label in (label, visit.opposite)}
        corrections = graph.add(undistorting.undistort_each_other, "_".join(both), scans=both)
        return graph.add(undistorting.own_correction, label, corrections=corrections, label=label)
    if wanted.undistort_t1w and visit.t1w and "fieldmaps" not in wanted.ignore:
        return graph.add(undistorting.undistort_by_t1w, label, scan=_moved(graph, visit), image=visit.t1w)
    return _fitted(graph, visit)


def _moved(graph: SubjectGraph, visit: Visit) -> StepNode:
    own = {"scan": _cleaned(graph, visit), "correction": _fitted(graph, visit), "head": head(graph, visit)}
    return graph.add(undistorting.average_moved, visit.label, **own)


def _fitted(graph: SubjectGraph, visit: Visit) -> StepNode:
    """All that the scan and its reversed images tell."""
    settings, checked, runs = graph.settings, quality(graph, visit), visit.reversed_runs
    return graph.add(
        correcting.fit_correction,
        visit.label,
        scan=_cleaned(graph, visit),
        head=head(graph, visit),
        quality=checked,
        reverse=graph.add(reading.read_reversed, visit.label, runs=runs, reading=settings.reading) if runs else [],
        ignore=tuple(sorted(set(settings.correcting.ignore))),
    )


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


def _anatomical(graph: SubjectGraph, visit: Visit, kind: Anatomical | None) -> StepNode | None:
    """The visit's T1w, FLAIR or T2w as registered to its scan, if it has one."""
    if not kind or not (image := {"T1w": visit.t1w, "FLAIR": visit.flair, "T2w": visit.t2w}[kind]):
        return None
    own = {"head": corrected_head(graph, visit), "scan": scan(graph, visit)}
    return graph.add(align_anatomy, f"{visit.label}_{kind}".lstrip("_"), image=image, **own)


def _corrected(graph: SubjectGraph, visit: Visit) -> dict[str, StepNode]:
    return {"scan": _cleaned(graph, visit), "correction": correction(graph, visit)}


def _cleaned(graph: SubjectGraph, visit: Visit) -> StepNode:
    settings, read = graph.settings.correcting, scan(graph, visit)
    if not (settings.denoise or settings.unring):
        return read
    options = {"denoise": settings.denoise, "unring": settings.unring}
    return graph.add(correcting.clean_scan, visit.label, scan=read, head=head(graph, visit), **options)
