"""Models of one scan in memory, on its own grid."""

from typing import Any

import numpy as np

from tractlapse.api._dwi import DWI
from tractlapse.api._values import image_of
from tractlapse.api._visits import Policy, Visits, computing
from tractlapse.core.arrays import Array, FloatArray, unmask
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.models import noddi
from tractlapse.models.peaks import _model_and_gain, peak_images


class SpinDistributions:
    """One scan's spin distributions ψ, from `reconstruct`. Directions are unit vectors in the world's RAS axes.

    Values are ψ − min ψ, divided by the number of weighted volumes and by their median signal in the brain.

    Attributes
    ----------
    peaks : nibabel image (x, y, z, 9)
        Three directions a voxel, strongest first, and zero where there are fewer.
    anisotropy : nibabel image (x, y, z, 3)
        The value along each.
    mask : nibabel image
        The voxels that were reconstructed.
    directions : array (directions, 3)
        The half sphere on which `at` samples.
    """

    def __init__(self, scan: AlignedScan, threads: int) -> None:
        self._model, self._gain = _model_and_gain(scan, balanced=True)
        self.peaks, self.anisotropy = map(image_of, peak_images(scan, threads=threads))
        self.mask = image_of(Volume(scan.mask, scan.grid.affine))
        self.directions = self._model.sphere.axes.copy()

    def at(self, voxels: Array) -> FloatArray:
        """The whole distribution at voxel indices (n, 3), as (n, directions); NaN outside the mask."""
        mask = self._model.scan.mask
        rows = unmask(np.arange(1, mask.sum() + 1), mask)[tuple(np.atleast_2d(voxels).T)] - 1
        values = self._model.anisotropy(np.maximum(rows, 0), np.full(len(rows), self._gain)).T
        return np.where(rows[:, None] >= 0, values, np.nan)


def reconstruct(scan: DWI, *, qc_policy: Policy = "stop", threads: int | None = None) -> SpinDistributions:
    """Reconstruct spin distributions by generalised q-sampling (Yeh et al. 2010), and find their peaks.

    ψ(u) = Σᵢ Wᵢ sinc(1.25 √(6D bᵢ) ⟨gᵢ, u⟩), for the signals W, after each shell is resampled onto an even sphere.

    Parameters
    ----------
    scan : DWI
    qc_policy : {"stop", "warn"}

    Returns
    -------
    SpinDistributions

    Examples
    --------
    >>> spins = tractlapse.reconstruct(baseline)
    >>> spins.peaks.shape[3], spins.anisotropy.shape[3]
    (9, 3)
    """
    with computing(threads) as cores:
        visits = Visits({"scan": scan}, cores, qc_policy=qc_policy)
        visits.require_quality()
        return SpinDistributions(visits.each["scan"].resampled(), cores)


def fit_noddi(scan: DWI, *, qc_policy: Policy = "stop", threads: int | None = None) -> dict[str, Any]:
    """Fit Bingham-NODDI (Tariq et al. 2016) to a scan of two or more shells.

    Parameters
    ----------
    scan : DWI
    qc_policy : {"stop", "warn"}

    Returns
    -------
    dict of nibabel images
        On the scan's grid, named like the command's maps. `ndi`, `odi` and `fwf` are the neurite density, the
        orientation dispersion and the free-water fraction, from 0 to 1. `direction` is (x, y, z, 3), in RAS axes.

    Raises
    ------
    InputError
        If the shells cannot support the model.

    Examples
    --------
    >>> maps = tractlapse.fit_noddi(baseline)
    >>> bool(0 < maps["ndi"].get_fdata().max() <= 1)
    True
    """
    with computing(threads) as cores:
        visits = Visits({"scan": scan}, cores, qc_policy=qc_policy)
        if reason := noddi.unsuitable(visits.each["scan"].scan.gradients):
            raise InputError(reason)
        visits.require_quality()
        fit = noddi.fit_noddi(visits.each["scan"].resampled(), threads=cores)
        return {name: image_of(volume) for name, volume in fit.maps().items()}
