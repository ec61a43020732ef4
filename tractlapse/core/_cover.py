"""Where a scan holds no data. Resampling and masking by other tools leave zeros there, which are no dark tissue."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.masking import brain_mask, grown, shrunk
from tractlapse.core.scan import Scan

MARGIN = 2  # voxels: one that the other tool's interpolation dimmed, and one for the ringing of ours
DIMMED_SHARE = 0.4  # of the bright end of the weighted image; what is darker is no tissue
STRIPPED_SHARE = 0.8  # of the brain's surface
STRIPPED_VOLUME = 1.4  # of the brain; a head is twice as large
LEAST_CUT = 0.02
DEEP_MM = 6.0


@dataclass(frozen=True)
class Cover:
    """A scan's zeros, on its own grid."""

    blank: BoolArray
    cut: float = 0.0  # the share of the brain's surface at which they begin; 0 for a brain that was only stripped

    def lacking(self, voxels: FloatArray, grid: Grid, mask: BoolArray, voxel_mm: float) -> BoolArray:
        """Which of `mask`'s voxels, at `voxels` (n, 3) in the scan, lie in the zeros or too near to where they cut.

        Where the zeros only surround the brain, a margin would cost the cortex, so there is none. A cut through such a
        scan shows as zeros deep within the `mask`, which holds what any visit saw.
        """
        blank = scipy.ndimage.binary_dilation(self.blank, iterations=MARGIN) if self.cut else self.blank
        lacking = scipy.ndimage.map_coordinates(blank.astype(np.float32), voxels.T, order=1, mode="nearest") > 0.25
        if self.cut or not lacking.any():
            return np.asarray(lacking)
        lost = np.zeros(mask.shape, bool)
        lost[mask] = lacking
        depth = DEEP_MM * grid.scale
        cut = lost & grown(lost & shrunk(mask, grid, depth), grid, 2 * depth)
        return np.asarray(lacking | grown(cut, grid, MARGIN * voxel_mm)[mask])


def find_cover(scan: Scan) -> Cover | None:
    """None if no zeros touch the tissue, as in a scan straight from the scanner."""
    blank = np.ones(scan.grid.shape, bool)
    for volume in scan.data:
        blank &= volume == 0
        if not blank.any():
            return None
    if blank.all():
        return None
    dwi = scan.mean(scan.gradients.weighted)
    tissue = dwi > DIMMED_SHARE * np.percentile(dwi[~blank], 95)
    near = scipy.ndimage.binary_dilation(blank, iterations=MARGIN)
    # Some scanners blank the air and the bone, which touches tissue only here and there.
    if (near & tissue).sum() < LEAST_CUT * tissue.sum() ** (2 / 3):
        return None
    brain = brain_mask(Volume(dwi, scan.affine)) & ~blank
    surface = brain & ~scipy.ndimage.binary_erosion(brain, border_value=1)
    if (~blank).sum() < STRIPPED_VOLUME * brain.sum() or not surface.any() or near[surface].mean() >= STRIPPED_SHARE:
        return Cover(blank)
    # A cut is a sheet of zeros against bright tissue, and not the scattered ones of a blanked skull.
    inner = scipy.ndimage.binary_opening(blank, np.ones((3, 3, 3)), border_value=1)
    share = float((scipy.ndimage.binary_dilation(inner, iterations=MARGIN) & tissue)[surface].mean())
    if share < LEAST_CUT:
        return Cover(blank)
    # Motion correction moves the edge from volume to volume.
    reach = scipy.ndimage.binary_dilation(inner, iterations=2 * MARGIN)
    flickering = np.zeros(int(reach.sum()), bool)
    for volume in scan.data:
        flickering |= volume[reach] == 0
    blank[reach] |= flickering & tissue[reach]
    return Cover(blank, share)
