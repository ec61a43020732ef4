"""Bingham-NODDI and ND-Track. A single visit needs the subject space only for MNI seeds and bundles."""

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps import dispersion as steps
from tractlapse.io.imaging.masks import find_seeds
from tractlapse.workflows import masks
from tractlapse.workflows.design import study_design
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import GroupGraph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, objection, space
from tractlapse.workflows.visit import native, scan


@Stage
def init_dispersion_wf(graph: SubjectGraph) -> None:
    settings, general = graph.settings.dispersion, graph.settings.general
    visits = graph.subject.visits
    fits = {visit.label: _native_fit(graph, visit) for visit in visits}
    fields = {
        visit.label: graph.add(steps.native_field, visit.label, fit=fits[visit.label], **_tracking(graph, visit))
        for visit in visits
    }
    shells, shared = {visit.label: noddi_shells(graph, visit) for visit in visits}, space(graph) if visits[1:] else None
    rows = graph.add(steps.summarise_noddi, fits=fits, fields=fields, shells=shells, space=shared)
    if shared:
        graph.report(graph.add(steps.report_dispersion_course, rows=rows))
    for visit in visits:
        label, naming, fit, field = visit.label, graph.naming(visit), fits[visit.label], fields[visit.label]
        visited = graph.add(
            steps.track_dispersed,
            label,
            field=field,
            masks=_seed_masks(graph, visit),
            points=_seed_points(graph, visit),
            seeds=settings.ndtrack_seeds,
            random_seed=general.random_seed,
        )
        graph.add(steps.export_noddi, label, naming=naming, fit=fit, field=field, rows=rows)
        formats = general.tract_format
        graph.add(steps.export_ndtrack, label, naming=naming, field=field, visited=visited, formats=formats)
        shown = {
            "fit": fit,
            "field": field,
            "visited": visited,
            "rows": rows,
            "derived": masks.tissue(graph, visit, "GM") is None,
        }
        graph.report(graph.add(steps.report_dispersion, label, label=label, **shown))


@Stage
def init_dispersion_group_wf(graph: GroupGraph) -> None:
    files = [file for one in graph.members for visit in one.days for file in one.find("*_dispersion.tsv", visit)]
    rows = graph.add(steps.gather_dispersion, files=files)
    effects = graph.add(steps.model_dispersion, rows=rows, design=(design := study_design(graph)))
    graph.add(steps.export_dispersion_group, rows=rows, effects=effects)
    graph.report(graph.add(steps.report_dispersion_group, rows=rows, effects=effects, design=design))


def noddi_in_space(graph: SubjectGraph, visit: Visit) -> StepNode:
    """Gives the `Volume`s ndi, odi and fwf in the subject space, or none for a scan that cannot be fitted."""
    return graph.add(steps.noddi_measures, visit.label, fit=_fit_in_space(graph, visit))


def noddi_shells(graph: SubjectGraph, visit: Visit) -> StepNode:
    """Gives the visit's shells as text, for `shells_note`."""
    return graph.add(steps.find_shells, visit.label, scan=scan(graph, visit))


def ndtrack_field(graph: SubjectGraph, visit: Visit) -> StepNode:
    """Gives the visit's `BinghamField` in the subject space. Single-shell data is refused."""
    return graph.add(
        steps.shared_field,
        visit.label,
        fit=_fit_in_space(graph, visit),
        **_tracking(graph, visit),
        space=space(graph),
        label=visit.label,
        shells=_require_shells(graph, visit),
    )


def _tracking(graph: SubjectGraph, visit: Visit) -> dict[str, object]:
    settings = graph.settings.dispersion
    tissues = {"grey": masks.tissue(graph, visit, "GM"), "csf": masks.tissue(graph, visit, "CSF")}
    return {"prior": settings.ndtrack_prior, "published": settings.ndtrack_form == "paper", **tissues}


def _native_fit(graph: SubjectGraph, visit: Visit) -> StepNode:
    _require_shells(graph, visit)
    inputs = {"scan": native(graph, visit), "objection": objection(graph, visit)}
    return graph.add(steps.fit_bingham_noddi, visit.label, **inputs, crossings=True)


def _require_shells(graph: SubjectGraph, visit: Visit) -> StepNode:
    return graph.add(steps.require_shells, visit.label, scan=scan(graph, visit), image=visit.runs[0].image)


def _fit_in_space(graph: SubjectGraph, visit: Visit) -> StepNode:
    inputs = {"scan": aligned(graph, visit), "objection": objection(graph, visit)}
    tracked = graph.settings.bundles.tracker == "ndtrack"
    return graph.add(steps.fit_bingham_noddi, masks.scope(visit, "subject"), **inputs, crossings=tracked)


def _seed_masks(graph: SubjectGraph, visit: Visit) -> dict[str, StepNode | None]:
    if not (root := graph.settings.dispersion.seed_masks):
        return {}
    if not (files := find_seeds(root, graph.subject, visit)):
        folder = root / graph.subject.label / visit.label
        raise bad_file(folder, "holds no seed mask", "Put a *_label-seed_mask.nii.gz in its dwi/ or anat/")
    return {file.label: masks.mask(graph, visit, file) for file in files}


def _seed_points(graph: SubjectGraph, visit: Visit) -> StepNode | list[StepNode]:
    if not (points := graph.settings.dispersion.seed_points):
        return []
    return graph.add(steps.mni_regions, visit.label, space=space(graph), label=visit.label, points=points)
