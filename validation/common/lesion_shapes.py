"""Real MS lesion shapes, planted in a real scan."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume, grid_around, inverse
from tractlapse.core.masking import find_head
from tractlapse.core.scan import AlignedScan, Head, Scan
from tractlapse.core.subjects import Source
from tractlapse.io.imaging.masks import MaskFile, read_mask
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.lesions.visit import InPlace, Masks, View, occupancy
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField
from tractlapse.registration.heads import Likeness
from tractlapse.registration.mni import affine_to_mni
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.lesions import damaged
from validation.common.measuring import DATA

DAMAGE = (0.30, 0.38)


@dataclass(frozen=True)
class Real:
    scan: Scan
    head: Head
    tensors: TensorField


def fitted(scan, mask):
    return fit_restore(AlignedScan.from_signal(scan.grid, mask, scan.data[:, mask].T, scan.gradients))


def fitted_scan(stem):
    scan = read_scan([run_beside(stem.with_suffix(".nii.gz"))], Reading())
    head = find_head(scan)
    return Real(scan, head, fitted(scan, head.mask))


def shapes_in(head, number):
    mask = read_mask(MaskFile(Source(DATA / f"lesions/patient0{number}_lesions.nii.gz"), "lesion", None))
    return Volume(mask.data, inverse(affine_to_mni(Likeness.of(head)).fixed_to_moving) @ mask.affine)


def view_of(real, mask, damage):
    tensors, touched = real.tensors, (occupancy(mask, real.scan.grid) > 0) & real.head.mask
    components = tensors.components.copy()
    components[touched[tensors.mask]] = fitted(damaged(real.scan, mask, tensors.v1.data, *damage), touched).components
    return View.of(TensorField(tensors.grid, tensors.mask, components, tensors.bval), Masks(mask), InPlace())


def sites(real: Real, count: int, seed: int = 0) -> FloatArray:
    """Points in deep white matter, at least 22 mm apart."""
    white = (real.tensors.fa.smoothed(2).data > 0.25) & (real.tensors.md.data < 1.0) & real.head.mask
    deep = ndimage.distance_transform_edt(white, sampling=real.scan.grid.voxel_mm) > 4
    chosen: list[FloatArray] = []
    for point in np.random.default_rng(seed).permutation(real.scan.grid.points(deep)):
        if len(chosen) < count and all(np.linalg.norm(point - other) > 22 for other in chosen):
            chosen.append(point)
    return np.array(chosen)


def balls(centres: FloatArray, radius_mm: float) -> Volume:
    grid = grid_around(centres, 1.0, radius_mm + 1)
    distance = cKDTree(centres).query(grid.points(), distance_upper_bound=radius_mm)[0]
    return Volume(np.isfinite(distance).reshape(grid.shape), grid.affine)
