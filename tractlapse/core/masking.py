"""A brain mask from the mean diffusion-weighted image, in which scalp, eyes and neck are dark."""

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, indices_of, otsu, ratio
from tractlapse.core.errors import InputError
from tractlapse.core.filters import blurred, distance_to
from tractlapse.core.geometry import Grid, Volume, transform, zoom
from tractlapse.core.scan import Head, Scan

TISSUE_LEVEL = 0.45  # of the way from the background to the tissue nearby
COIL_MM = 25.0  # scale on which a coil's sensitivity varies
BRIDGE_MM = 5.0  # half the width of the links to scalp and eyes that are cut
SULCUS_MM = 6.0
ADULT_LENGTH_MM = 170.0
SMALLEST_ADULT = 0.8  # of that length
FEWEST_VOXELS = 28  # along a whole brain; anything shorter is a patch of one


def find_head(scan: Scan, given: Volume | None = None) -> Head:
    """The scan's mean images, with the `given` mask or our own."""
    weighted = scan.gradients.weighted
    b0, dwi = scan.mean(~weighted), scan.mean(weighted)
    mask = brain_mask(Volume(dwi, scan.affine)) if given is None else given.resampled(scan.grid, order=0).data > 0.5
    if not mask.any():
        cause = "No brain was found in the scan" if given is None else "The brain mask does not overlap its scan"
        raise InputError(f"{cause}. Open the files in a viewer and check that they belong together and show a head.")
    return Head(scan.affine, mask, b0, dwi)


def brain_scale(mask: BoolArray, grid: Grid) -> float:
    """The brain's length over an adult's, to two digits, and exactly 1 in the adult range.

    Length and not volume, so that a slab through an adult's brain is not taken for a child's.
    """
    cut = sum(min(mask.take(0, axis).mean(), mask.take(-1, axis).mean()) > 0.3 for axis in range(3))
    if mask.sum() < FEWEST_VOXELS or cut > 1:
        return 1.0
    points = transform(grid.affine, indices_of(mask)[:: 1 + int(mask.sum()) // 50_000])
    along = points @ np.linalg.eigh(np.cov(points.T))[1]
    length = float(np.ptp(np.percentile(along, [0.05, 99.95], axis=0), axis=0).max() + grid.voxel_mm.min())
    if length >= SMALLEST_ADULT * ADULT_LENGTH_MM or length < FEWEST_VOXELS * grid.voxel_mm.min():
        return 1.0
    return float(f"{length / ADULT_LENGTH_MM:.2g}")


def brain_mask(dwi: Volume) -> BoolArray:
    """A first outline, which needs no length in mm, gives the size that the lengths are scaled to."""
    rough = blurred(dwi.data, (1, 1, 1), "reflect")
    if dwi.data.min() >= dwi.data.max():
        return np.zeros(rough.shape, bool)
    scale = brain_scale(_largest_part(rough > otsu(rough)), dwi.grid)
    return _adult_mask(Volume(dwi.data, zoom(1 / scale) @ dwi.affine))


def _adult_mask(dwi: Volume) -> BoolArray:
    grid, smooth = dwi.grid, dwi.smoothed(1.5).data
    if smooth.min() >= np.percentile(smooth, 99.9):
        return np.zeros(grid.shape, bool)
    bright = smooth > otsu(smooth)
    background = float(np.median(smooth[~bright]))
    # A local level keeps tissue far from the coil; the floor keeps noise out where there is no tissue.
    level = np.maximum(local_mean(smooth, bright, grid, COIL_MM), 0.5 * np.median(smooth[bright]))
    tissue = smooth > background + TISSUE_LEVEL * np.maximum(level - background, 0.2 * level)
    core = _largest_part(shrunk(_filled(tissue), grid, BRIDGE_MM))
    brain = grown(core, grid, BRIDGE_MM + 2) & tissue
    return _filled(brain | shrunk(grown(brain, grid, SULCUS_MM), grid, SULCUS_MM))


def local_mean(image: FloatArray, mask: BoolArray, grid: Grid, sigma_mm: float) -> FloatArray:
    """The Gaussian-weighted mean of `image` over `mask` alone, at every voxel."""
    sigma = sigma_mm / grid.voxel_mm
    total, weight = (blurred(part, sigma, "constant", truncate=3) for part in (image * mask, mask))
    return ratio(total, weight)


def grown(mask: BoolArray, grid: Grid, distance_mm: float) -> BoolArray:
    if not mask.any():
        return mask
    return distance_to(mask, grid.voxel_mm, distance_mm) <= distance_mm


def shrunk(mask: BoolArray, grid: Grid, distance_mm: float) -> BoolArray:
    """Erosion in which the edge of the field of view is no surface."""
    return ~grown(~mask, grid, distance_mm)


def _largest_part(mask: BoolArray) -> BoolArray:
    labels, count = scipy.ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def _filled(mask: BoolArray) -> BoolArray:
    """Holes filled plane by plane, since ventricles that a slab cuts through are open in three dimensions."""
    for axis in range(3):
        in_plane = scipy.ndimage.generate_binary_structure(3, 1)
        in_plane.swapaxes(0, axis)[[0, 2]] = False
        labels, count = scipy.ndimage.label(~mask, in_plane)
        outside = np.zeros(count + 1, bool)
        for other in {0, 1, 2} - {axis}:
            outside[labels.take([0, -1], other)] = True
        mask = mask | ~outside[labels]
    return mask
