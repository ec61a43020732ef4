"""What sets QSIPrep's output apart from other corrected scans."""

import re
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Visit
from tractlapse.io.imaging.images import read_header
from tractlapse.io.studies.records import read_description

# Up to this release, QSIPrep's source writes a .bvec along the voxel axes of its LPS+ image, without FSL's negation,
# and makes the .b file from it by negating x and y.
LAST_CHECKED = (26, 1)
DEEPEST = 4  # folders from an image up to the root: dwi, ses-Y, sub-X


def qsiprep_version(image: Path) -> str | None:
    """The version that wrote the dataset around `image`, which may be empty; None if QSIPrep did not write it."""
    if not image.name.startswith("sub-"):
        return None
    for folder in image.absolute().parents[:DEEPEST]:
        if description := read_description(folder):
            makers = description.get("GeneratedBy") or description.get("PipelineDescription")
            # Later entries are the pipelines whose output the first one used.
            maker = makers[0] if isinstance(makers, list) else makers
            if isinstance(maker, dict) and str(maker.get("Name")).lower().startswith("qsiprep"):
                return str(maker.get("Version", ""))
            return None
    return None


def bvec_note(version: str) -> str:
    note = "There is no .b file, so the .bvec was read as QSIPrep writes it: along the voxel axes, not as FSL does."
    if tuple(int(number) for number in re.findall(r"\d{1,9}", version)[:2]) > LAST_CHECKED:
        note += f" That is known to hold up to version {'.'.join(map(str, LAST_CHECKED))}, and this one is later."
    return note


def require_realigned(mask: Path, visit: Visit) -> None:
    """QSIPrep moves the head to the AC-PC line, so a mask from the original images would lie in the wrong place."""
    if not visit.realigned or "_space-acpc_" in mask.name.lower():
        return
    own = read_header(mask).grid if mask.suffix != ".mgz" else None
    images = [read_header(image.path).grid for image in (visit.t1w, visit.runs[0].image) if image]
    if not own or not any(np.allclose(own.affine, image.affine, atol=1e-3) for image in images):
        cause = "is not on the grid of QSIPrep's images, which were moved from their original place to the AC-PC line"
        remedy = "Apply QSIPrep's from-orig_to-anat and from-anat_to-ACPC transforms, and put space-ACPC in its name"
        raise bad_file(mask, cause, remedy)
