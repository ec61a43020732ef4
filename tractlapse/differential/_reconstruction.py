"""A reconstructed scan as one file, from which two visits are compared without their raw scans."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.core.scan import AlignedScan
from tractlapse.io.storage import store
from tractlapse.preprocess.correction import Correction
from tractlapse.quality.scan import ScanQuality
from tractlapse.registration.space import SubjectSpace

REMEDY = "Give the out_reconstruction of QSDR, run for each visit with space='subject' and the same space_files"


@dataclass(frozen=True)
class Reconstruction:
    """Spin distributions are linear in the resampled signal, which is the smaller to keep."""

    scan: AlignedScan
    quality: ScanQuality
    correction: Correction
    space: SubjectSpace | None  # with this visit's placement alone; None outside the subject space


def read_reconstruction(path: Path) -> Reconstruction:
    try:
        found = store.load(path)
    except Exception:  # a file of another kind can raise nearly anything
        found = None
    if not isinstance(found, Reconstruction):
        raise bad_file(path, "is no reconstruction, or is damaged", REMEDY)
    return found


def shared_space(paths: Mapping[str, Path]) -> SubjectSpace:
    """The space that the visits' reconstructions lie in, with a placement under each label."""
    spaces: dict[str, SubjectSpace] = {}
    for label, path in paths.items():
        if (space := read_reconstruction(path).space) is None:
            raise bad_file(path, "does not lie in a subject space", REMEDY)
        first = next(iter(spaces.values()), space)
        if not (np.array_equal(space.dwi, first.dwi) and np.array_equal(space.grid.affine, first.grid.affine)):
            raise bad_file(path, "lies in another subject space than the baseline's", REMEDY)
        spaces[label] = space
    placements = {label: one for label, space in spaces.items() for one in space.placements.values()}
    return replace(first, placements=placements)
