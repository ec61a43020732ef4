"""Users' masks, each brought to its visit's scan once."""

from tractlapse.core.subjects import Visit
from tractlapse.interfaces.steps.masks import place_mask
from tractlapse.io.imaging.masks import Anatomical, MaskFile, find_tissue, require_any
from tractlapse.workflows.engine.graph import SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import objection
from tractlapse.workflows.visit import _anatomical, corrected_head


def scope(visit: Visit, name: str) -> str:
    return f"{visit.label}_{name}".lstrip("_")


def anatomy(graph: SubjectGraph, visit: Visit, kind: Anatomical | None) -> StepNode | None:
    """Gives the `Anatomy` of the visit's T1w, FLAIR or T2w, if it has one."""
    return _anatomical(graph, visit, kind)


def mask(graph: SubjectGraph, visit: Visit, file: MaskFile | None) -> StepNode | None:
    """Gives the mask as a boolean `Volume` in the scan's world."""
    if not file:
        return None
    return graph.add(
        place_mask,
        scope(visit, file.label),
        file=file,
        head=corrected_head(graph, visit),
        anatomy=anatomy(graph, visit, file.drawn_on),
        objection=objection(graph, visit),
    )


def tissue(graph: SubjectGraph, visit: Visit, label: str) -> StepNode | None:
    """The user's GM or CSF, from `--tissue-masks` or from beside the lesion masks; or else QSIPrep's."""
    if root := graph.settings.dispersion.tissue_masks:
        require_any(root, "*_label-GM_mask.nii*", "*_label-GM_*", "*_label-CSF_*", "*aseg*")
    root = root or graph.settings.lesions.lesion_masks
    file = find_tissue(root, graph.subject, visit, label) if root else None
    if not file and visit.segmentation:
        file = MaskFile(visit.segmentation, label, None, parcellation=True)
    return mask(graph, visit, file)
