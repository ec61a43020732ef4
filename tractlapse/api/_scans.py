"""Checking, correcting and registering scans in memory."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.api._dwi import DWI
from tractlapse.api._values import frame_of, image_of
from tractlapse.api._visits import (
    Alignment,
    Scans,
    Visit,
    Visits,
    computing,
    labelled,
    listed,
    require_choice,
    require_scan,
)
from tractlapse.core.arrays import FloatArray
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import FieldMap, Gradients
from tractlapse.core.subjects import Matching
from tractlapse.io.imaging._field_maps import describe_field_map, read_field_map
from tractlapse.io.imaging._held import volume_of
from tractlapse.preprocess.files import CONFOUND_COLUMNS, _confound_rows, _corrected_volumes
from tractlapse.registration.space import Placement, SubjectSpace
from tractlapse.settings.inputs import Correcting, CorrectionName


def check_quality(scan: DWI, followup: DWI | None = None, *, threads: int | None = None) -> Any:
    """Check one scan, or two and whether they can be compared. A failed check is no error.

    Parameters
    ----------
    scan, followup : DWI
        With a follow-up, both are corrected and registered, and `scan` is the baseline.

    Returns
    -------
    DataFrame
        A row for each check: `name`, `scan`, `status` (pass, warn or fail), `value` and `message`.

    Examples
    --------
    >>> checks = tractlapse.check_quality(baseline)
    >>> checks.query("status == 'fail'").empty
    True
    """
    with computing(threads) as cores:
        if followup is None:
            checks = Visits({"scan": scan}, cores).each["scan"].quality.checks
        else:
            checks = Visits.of_pair(scan, followup, None, cores).comparison("followup").checks
    return frame_of(map(dataclasses.asdict, checks), ("name", "scan", "status", "value", "message"))


class CorrectedDWI(DWI):
    """A `DWI` from `correct`, whose `image` is corrected and whose `bvecs` are rotated.

    It keeps the raw voxels, so other functions reuse the correction and still interpolate only once.

    Attributes
    ----------
    applied : tuple of str
        The corrections that were made.
    notes : tuple of str
        What could not be corrected, or had to be assumed.
    confounds : DataFrame
        A row for each volume, with its motion in mm and radians, its eddy currents and its repairs.
    mask : nibabel image
        The brain.
    """

    def __init__(self, visit: Visit) -> None:
        self._visit, self._acquired = visit, visit.acquired
        correction, head = visit.correction, visit.corrected_head
        self.applied, self.notes = correction.applied, correction.notes
        self.confounds = frame_of(_confound_rows(correction, head), CONFOUND_COLUMNS)
        self.mask = image_of(Volume(head.mask, head.affine))

    @property
    def image(self) -> Any:
        """The corrected series on its own grid, (x, y, z, volumes). It is interpolated anew at each use."""
        with computing(None):
            volumes, _ = _corrected_volumes(self._visit.cleaned, self._visit.correction)
            return image_of(Volume(np.stack(list(volumes), -1), self._visit.scan.affine))

    @property
    def _gradients(self) -> Gradients:
        return self._visit.correction.corrected_gradients


def correct(
    scan: DWI,
    *,
    ignore: Sequence[CorrectionName] = (),
    denoise: bool = False,
    unring: bool = False,
    fix_bvecs: bool = False,
    field_map: Any = None,
    t1w: Any = None,
    threads: int | None = None,
) -> CorrectedDWI:
    """Estimate motion, eddy currents, dropout, drift and, given a reversed image, a field map or a T1w, distortion.

    Other functions do this themselves. Call it to choose the options, to see the result, or to do it only once.

    Parameters
    ----------
    scan : DWI
        A raw scan.
    ignore : list of {"motion", "dropout", "drift", "fieldmaps", "weighting"}
        Corrections to leave out. Motion includes eddy currents.
    denoise, unring : bool
        First denoise with MP-PCA, and remove Gibbs ringing.
    fix_bvecs : bool
        Apply the flip or swap of gradient axes that the checks find.
    field_map : path, or a pair of nibabel images, optional
        A BIDS phasediff or fieldmap with its files beside it; or the field in Hz and its magnitude image.
    t1w : nibabel image, optional
        Without a field map or a reversed image, estimate the distortion from this.

    Returns
    -------
    CorrectedDWI

    Examples
    --------
    >>> corrected = tractlapse.correct(baseline, ignore=["drift"])
    >>> bool(corrected.confounds.framewise_displacement.max() < 1)  # mm
    True
    """
    require_scan("scan", scan)
    if scan._acquired.correcting.preprocessed:
        raise InputError("The scan was given as preprocessed, and is not corrected again. Give the raw scan.")
    for name in listed(ignore):
        require_choice("ignore", name, CorrectionName)
    wanted = Correcting(ignore=listed(ignore), denoise=denoise, unring=unring)  # type: ignore[arg-type]
    acquired = dataclasses.replace(scan._acquired, correcting=wanted, fix_bvecs=fix_bvecs)
    if isinstance(field_map, tuple | list):
        hertz, magnitude = (volume_of(image, "field_map") for image in field_map)
        acquired = dataclasses.replace(acquired, field_map=FieldMap(hertz, magnitude))
    elif field_map is not None:
        acquired = dataclasses.replace(acquired, field_map=read_field_map(describe_field_map(Path(field_map))))
    if t1w is not None:
        acquired = dataclasses.replace(acquired, anatomy=volume_of(t1w, "t1w"))
    with computing(threads) as cores:
        visit = Visit(acquired, Matching(), "default", cores)
        for check in (check for check in visit.quality.checks if check.status != "pass"):
            warnings.warn(str(check), stacklevel=2)
        return CorrectedDWI(visit)


class Registration:
    """The space that a subject's visits share, from `register`. All points are in RAS mm.

    Attributes
    ----------
    b0, dwi, mask : nibabel image
        In the space: the visits' mean b = 0 image, their mean weighted image, and the brain at any visit.
    space_to_scan : dict of array (4, 4)
        For each visit, the affine from the space to its corrected scan. `to_scan` adds any warp.
    space_to_mni : array (4, 4)
        The affine to MNI space.
    """

    def __init__(self, space: SubjectSpace) -> None:
        self._space = space
        self.b0, self.dwi, self.mask = (
            image_of(Volume(data, space.grid.affine)) for data in (space.b0, space.dwi, space.mask)
        )
        self.space_to_scan = {label: placement.linear for label, placement in space.placements.items()}
        self.space_to_mni = space.space_to_mni

    def to_scan(self, visit: str, points: FloatArray) -> FloatArray:
        """Points (n, 3) of the space, in a visit's scan."""
        return self._placement(visit).to_scan(np.asarray(points, float))

    def from_scan(self, visit: str, points: FloatArray) -> FloatArray:
        """Points (n, 3) of a visit's scan, in the space."""
        return self._placement(visit).from_scan(np.asarray(points, float))

    def resample(self, visit: str, image: Any, order: int = 1) -> Any:
        """A 3-D image that lies in a visit's world, on the space's grid. Use `order=0` for labels."""
        return image_of(self._placement(visit).pull(volume_of(image, "image"), self._space.grid, order))

    def _placement(self, visit: str) -> Placement:
        if visit not in self._space.placements:
            raise InputError(f"There is no visit {visit!r}. Choose from {', '.join(self._space.placements)}.")
        return self._space.placements[visit]


def register(scans: Scans, *, registration: Alignment = "rigid", threads: int | None = None) -> Registration:
    """Build the space that favours none of a subject's visits, oriented like MNI space.

    Parameters
    ----------
    scans : list of DWI, or dict of DWI by label
        A list's visits are named ses-1, ses-2 and so on.
    registration : {"rigid", "nonlinear"}

    Returns
    -------
    Registration

    Examples
    --------
    >>> space = tractlapse.register([baseline, followup])
    >>> space.space_to_scan["ses-2"].shape
    (4, 4)
    """
    with computing(threads) as cores:
        space = Visits(labelled(scans), cores, registration).space
    if space.template_doubt:
        warnings.warn(f"Do not rely on space_to_mni: {space.template_doubt}.", stacklevel=2)
    return Registration(space)
