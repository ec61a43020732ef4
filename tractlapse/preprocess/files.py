"""Writing a visit's confounds table and its corrected series."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tractlapse.core.arrays import Array, BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Head, Scan
from tractlapse.io.imaging.scans import write_series
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.io.tabular.tables import Column, Row, write_table
from tractlapse.preprocess.confounds import confounds
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Sampler

AXES = {"x": "right", "y": "front", "z": "top"}
CONFOUND_COLUMNS = {
    "b_value": Column("Diffusion weighting; 0 for a b = 0 volume", "s/mm^2"),
    **{
        f"trans_{a}": Column(f"Shift of the brain's centre to the {way}, from its mean", "mm")
        for a, way in AXES.items()
    },
    **{f"rot_{a}": Column(f"Right-handed turn about the axis to the {way}", "rad") for a, way in AXES.items()},
    "framewise_displacement": Column("Head movement since the previous volume (Power et al. 2012)", "mm"),
    "eddy_displacement": Column("RMS displacement of the brain by eddy currents", "mm"),
    "repaired_slices": Column("Slices that lost signal and were replaced by their prediction"),
    "gain": Column("Factor that makes up for signal drift and for the run's gain"),
    "weighting": Column("The true b-value over the nominal one at the brain's centre, as far as it was corrected"),
}


def write_confounds(path: Path, correction: Correction, head: Head) -> None:
    write_table(path, CONFOUND_COLUMNS, _confound_rows(correction, head))


def _confound_rows(correction: Correction, head: Head) -> list[Row]:
    found = confounds(correction, head)
    columns = (*found.shifts.T, *found.rotations.T, found.framewise, found.eddy)
    weighting = 1 + correction.weighting.terms[:, 0] if correction.weighting else np.ones(len(correction.gains))
    values = correction.gradients.bvals, *np.round(columns, 6) + 0.0, found.repaired, correction.gains, weighting
    return [dict(zip(CONFOUND_COLUMNS, row, strict=True)) for row in zip(*values, strict=True)]


def _corrected_volumes(scan: Scan, correction: Correction) -> tuple[Iterator[Array], BoolArray]:
    """Each volume on the scan's own grid, and the voxels that all of them cover."""
    sampler = Sampler(scan, correction, scan.grid.points())
    covered = sampler.covered().reshape(scan.grid.shape)
    values = sampler.finished()
    return (np.maximum(values(index), 0).reshape(covered.shape) * covered for index in range(len(scan.data))), covered


def write_corrected(root: Path, naming: Naming, scan: Scan, correction: Correction, head: Head) -> None:
    """The series on its own grid, with rotated b-vectors, and a mask of the brain that every volume covers."""
    volumes, covered = _corrected_volumes(scan, correction)
    image = naming.path(root, "desc-preproc_dwi.nii.gz")
    write_series(image, volumes, np.dtype(np.float32), scan.grid, correction.corrected_gradients, scan.slice_axis)
    write_volume(naming.path(root, "desc-brain_mask.nii.gz"), Volume(head.mask & covered, head.affine))
    record = {"SkullStripped": False, "Corrections": correction.applied, "Notes": scan.notes + correction.notes}
    write_json(naming.path(root, "desc-preproc_dwi.json"), record)
    write_json(naming.path(root, "desc-brain_mask.json"), {"Type": "Brain"})
