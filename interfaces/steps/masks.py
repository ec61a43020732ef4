"""Bringing users' masks and anatomical images into a scan's world."""

from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Head, Scan
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import step
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.masks import MaskFile, read_mask
from tractlapse.lesions.placing import around_brain, misplacement
from tractlapse.registration.multimodal import Anatomy, register_anatomy


@step(base_gb=0.8)
def align_anatomy(head: Head, image: Source, scan: Scan | None = None) -> Anatomy:
    """Register a T1w or FLAIR to the scan, and keep the part that shows the brain."""
    axis = next((run.phase_axis for run in (scan.runs if scan else ()) if run.phase_axis is not None), None)
    return around_brain(register_anatomy(head, read_volume(image.path), axis), head)


@step(base_gb=0.6)
def place_mask(file: MaskFile, head: Head, anatomy: Anatomy | None, objection: str) -> Volume | None:
    """A mask on its own voxels, in the scan's world. None for a visit that quality control stops."""
    if objection:
        return None
    mask, path = read_mask(file), file.source.path
    if anatomy:
        if not anatomy.trusted:
            cause = f"its {file.drawn_on} {anatomy.objection}"
            raise bad_file(path, cause, "Check that image, or bring the mask to the scan yourself and put it in dwi/")
        mask = anatomy.carried(mask)
    if cause := misplacement(mask, head, file.label):
        raise bad_file(path, cause, f"Check that it is this visit's, and overlays the {file.drawn_on or 'scan'}")
    return mask
