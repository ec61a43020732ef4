"""Lesion profiles. Only a subject with several visits needs the subject space."""

from pathlib import Path

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import Source, Visit
from tractlapse.interfaces.steps import lesions as steps
from tractlapse.io.imaging._own import OUTLINE_LABELS
from tractlapse.io.imaging.masks import Anatomical, MaskFile, find_mask, require_any
from tractlapse.lesions.tract_files import find_subject_tracts
from tractlapse.workflows import maps, masks
from tractlapse.workflows.design import study_design
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import GroupGraph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import heads, objection, outlines, space
from tractlapse.workflows.tensors import native_tensors


@Stage
def init_lesions_wf(graph: SubjectGraph) -> None:
    settings, subject = graph.settings.lesions, graph.subject
    if not (root := settings.lesion_masks):
        raise InputError("The lesions analysis needs masks. Give their folder with --lesion-masks.")
    require_any(root, "*_label-lesion_*", "*_desc-lesion_mask.*", *(f"*_label-{one}_*" for one in OUTLINE_LABELS))
    files = {visit.label: find_mask(root, subject, visit, "lesion") for visit in subject.visits}
    if any(files.values()):
        findings, shown = _profile(graph, root, files), heads(graph)
    else:
        findings, shown = graph.add(steps.skip_lesions, labels=list(files)), {}
    anatomies = {visit.label: _anatomies(graph, visit, files[visit.label]) for visit in subject.visits if shown}
    inputs = {"findings": findings, "model": settings.lesion_model}
    graph.add(steps.export_lesions, subject=subject.label, **inputs)
    graph.report(
        graph.add(steps.report_lesions, heads=shown, anatomies=anatomies, tracked=not settings.tracts, **inputs)
    )
    maps.measure_in_lesions(graph, findings)


@Stage
def init_lesions_group_wf(graph: GroupGraph) -> None:
    patients, lesions = (
        [file for one in graph.members for visit in one.days for file in one.find(f"*_desc-{kind}_lesions.tsv", visit)]
        for kind in ("patient", "each")
    )
    design, model = study_design(graph), graph.settings.lesions.lesion_model
    cohort = graph.add(steps.gather_lesions, patients=patients, lesions=lesions, design=design)
    graph.add(steps.export_lesions_group, cohort=cohort)
    maps.gather_lesions(graph)
    graph.report(graph.add(steps.report_lesions_group, cohort=cohort, model=model, design=design))


def _profile(graph: SubjectGraph, root: Path, files: dict[str, MaskFile | None]) -> StepNode:
    visits = graph.subject.visits
    return graph.add(
        steps.profile_lesions,
        tensors={visit.label: native_tensors(graph, visit) for visit in visits},
        masks={visit.label: _masks(graph, root, visit, files[visit.label]) for visit in visits},
        t1w={visit.label: masks.anatomy(graph, visit, "T1w") for visit in visits},
        objections={visit.label: objection(graph, visit) for visit in visits},
        space=space(graph) if len(visits) > 1 else None,
        tracts=_tracts(graph, root),
        random_seed=graph.settings.general.random_seed,
        outlines=outlines(graph),
        files=files,
        drawn_on={one.label: masks.anatomy(graph, one, file.drawn_on) for one in visits if (file := files[one.label])},
    )


def _masks(graph: SubjectGraph, root: Path, visit: Visit, lesion: MaskFile | None) -> dict[str, StepNode | None]:
    return {
        "lesion": masks.mask(graph, visit, lesion),
        "enhancing": masks.mask(graph, visit, find_mask(root, graph.subject, visit, "enhancing")),
        "grey": masks.tissue(graph, visit, "GM"),
        "csf": masks.tissue(graph, visit, "CSF"),
    }


def _anatomies(graph: SubjectGraph, visit: Visit, lesion: MaskFile | None) -> dict[str, StepNode]:
    """The image that the mask was drawn on, or else the T1w."""
    kind: Anatomical = (lesion and lesion.drawn_on) or "T1w"
    return {kind: node} if (node := masks.anatomy(graph, visit, kind)) else {}


def _tracts(graph: SubjectGraph, masks_root: Path) -> tuple[str, list[Source]] | None:
    if not (root := graph.settings.lesions.tracts):
        return None
    chosen = graph.settings.selection.participant_label or [path for path in masks_root.glob("sub-*") if path.is_dir()]
    label, paths = find_subject_tracts(root, graph.subject, only_subject=len(chosen) == 1)
    return label, [Source(path) for path in paths]
