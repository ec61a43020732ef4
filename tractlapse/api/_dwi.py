"""A diffusion scan in memory, as the public functions take it."""

import copy
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.api._values import image_of
from tractlapse.core.arrays import FloatArray
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import FieldMap, Gradients, Scan
from tractlapse.io.imaging import _held
from tractlapse.io.imaging._field_maps import read_deviation
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import read_b0s, read_scan
from tractlapse.io.imaging.sidecars import scanner_facts
from tractlapse.io.studies.pairs import _find_scan
from tractlapse.preprocess._deviation import with_nominal_gradients
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Correcting, Reading


@dataclass(frozen=True)
class Acquired:
    """A scan as it came, and how it is to be corrected."""

    scan: Scan
    mask: Volume | None
    reverse: list[Scan]
    correcting: Correcting
    scanner: dict[str, str] = field(default_factory=dict)
    fix_bvecs: bool = False
    field_map: FieldMap | None = None
    anatomy: Volume | None = None  # a T1w to estimate distortion from
    maps: dict[str, Volume] = field(default_factory=dict)


class DWI:
    """A diffusion scan and its gradient table, in memory.

    It is checked as the command checks a file. The voxels are copied, and whatever had to be assumed gives a warning.

    Parameters
    ----------
    image : nibabel image, (x, y, z, volumes)
        Its affine is in RAS mm.
    bvals : array (volumes,), or a dipy GradientTable
        In s/mm². A GradientTable must hold the vectors of the scan's `.bvec` file, as `read_bvals_bvecs` gives them.
    bvecs : array (volumes, 3) or (3, volumes)
        In FSL's convention: along the voxel axes, with the first negated if the affine's determinant is positive.
    mask : nibabel image, optional
        The brain, on any grid in the scan's world. By default one is drawn.
    sidecar : dict, optional
        The scan's BIDS sidecar, for keys such as `PhaseEncodingDirection`.
    reverse : nibabel image, optional
        b = 0 volumes of the opposite phase encoding, to correct distortion.
    preprocessed : bool
        The scan is already corrected. Otherwise each function corrects it first.
    b0_threshold, max_bval : float
        In s/mm². Volumes up to the first count as b = 0, and those above the second are left out.

    Raises
    ------
    InputError
        If the image or the table cannot be used.

    Examples
    --------
    >>> scan = tractlapse.DWI(baseline.image, baseline.bvals, baseline.bvecs)
    >>> scan.image.ndim, scan.bvecs.shape
    (4, (32, 3))
    """

    def __init__(
        self,
        image: Any,
        bvals: Any,
        bvecs: Any = None,
        *,
        mask: Any = None,
        sidecar: Mapping[str, Any] | None = None,
        reverse: Any = None,
        preprocessed: bool = False,
        b0_threshold: float = Reading.b0_threshold,
        max_bval: float | None = None,
    ) -> None:
        if bvecs is None:
            if not hasattr(bvals, "bvecs"):
                raise InputError("DWI needs bvecs beside bvals, or a dipy GradientTable in place of both.")
            bvals, bvecs = bvals.bvals, bvals.bvecs
        if preprocessed and reverse is not None:
            raise InputError("reverse serves to correct a scan, which preprocessed rules out. Leave one out.")
        self._acquired = Acquired(
            _held.scan_of(image, bvals, bvecs, sidecar or {}, Reading(b0_threshold, max_bval)),
            None if mask is None else _held.volume_of(mask, "mask"),
            [] if reverse is None else [_held.b0s_of(reverse, "reverse")],
            Correcting(preprocessed=preprocessed),
            scanner_facts(sidecar or {}),
        )
        for note in self._acquired.scan.notes:
            warnings.warn(note, stacklevel=2)

    @staticmethod
    def load(
        path: str | os.PathLike[str],
        *,
        mask: Any = None,
        reverse: str | os.PathLike[str] | None = None,
        preprocessed: bool = False,
        b0_threshold: float = Reading.b0_threshold,
        max_bval: float | None = None,
    ) -> "DWI":
        """Read a scan as `tractlapse pair` does, with the gradient table, the sidecar and any grad_dev beside it.

        Parameters
        ----------
        path : path
            A NIfTI image, or a folder that holds one. DICOM needs the command.
        reverse : path, optional
            An image of the opposite phase encoding.
        mask, preprocessed, b0_threshold, max_bval
            As for `DWI`. A preprocessed scan takes the mask beside it, if there is one.

        Examples
        --------
        >>> float(tractlapse.DWI.load("baseline.nii.gz").bvals.max())
        2500.0
        """
        settings = Settings(reading=Reading(b0_threshold, max_bval), correcting=Correcting(preprocessed=preprocessed))
        visit, remarks = _find_scan(Path(path), settings, None if reverse is None else Path(reverse))
        beside = read_volume(visit.mask.path) if visit.mask and mask is None else None
        scan, loaded = read_scan(visit.runs, settings.reading), DWI.__new__(DWI)
        loaded._acquired = Acquired(
            with_nominal_gradients(scan, read_deviation(visit.grad_dev.path)) if visit.grad_dev else scan,
            beside if mask is None else _held.volume_of(mask, "mask"),
            [read_b0s(run, settings.reading) for run in visit.reversed_runs],
            settings.correcting,
            visit.scanner,
        )
        for note in (*loaded._acquired.scan.notes, *(remark.reason for remark in remarks)):
            warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
        return loaded

    def with_maps(self, **images: Any) -> "DWI":
        """The same scan with this visit's images from other sequences, for the argument `maps` of other functions.

        Parameters
        ----------
        **images : nibabel image, (x, y, z)
            By name, as `MTRmap=image`, on any grid. Zero and NaN mean not measured.

        Examples
        --------
        >>> scan = baseline.with_maps(B0map=baseline.image.slicer[..., 0])
        """
        maps = {name: _held.volume_of(image, name) for name, image in images.items()}
        other = copy.copy(self)
        other._acquired = replace(self._acquired, maps=self._acquired.maps | maps)
        return other

    @property
    def image(self) -> Any:
        """A copy of the volumes that are used, as a nibabel image (x, y, z, volumes)."""
        scan = self._acquired.scan
        return image_of(Volume(np.moveaxis(scan.data, 0, 3), scan.affine))

    @property
    def bvals(self) -> FloatArray:
        """(volumes,), in s/mm²."""
        return self._gradients.bvals.copy()

    @property
    def bvecs(self) -> FloatArray:
        """(volumes, 3) unit vectors in FSL's convention, and zero at b = 0."""
        return np.asarray(self._gradients.directions @ bvec_to_world(self._acquired.scan.affine))

    @property
    def _gradients(self) -> Gradients:
        return self._acquired.scan.gradients

    def __repr__(self) -> str:
        scan = self._acquired.scan
        size = " × ".join(map(str, scan.grid.shape))
        return f"<{type(self).__name__}: {size} voxels, {len(scan.data)} volumes up to b = {self.bvals.max():g}>"
