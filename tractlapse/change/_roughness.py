"""Step 4: how high Z peaks in these very scans, which sets the scale of its tail."""

from collections.abc import Mapping

import numpy as np

from tractlapse.change._families import Family
from tractlapse.change._null import Null, Pooled
from tractlapse.change._sites import Sites
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray

BLOCK = 5  # voxels
LOCAL = ("spot", "ball", "short", "thin", "wide")  # the families whose pools fit in a block or two
FILLED = 0.15  # of the fullest block's pools, for a block to count
USUAL_PEAK = {"anisotropy": 1.06, "diffusivity": 0.54}  # the median block's highest Z
USUAL_SPREAD = 2.3
POWERS = {"anisotropy": (0.5, 0.2), "diffusivity": (1.0, 0.0)}  # of the peak and of the spread
MOST = 2.0


def roughness_of(
    null: Null,
    pooled: Mapping[str, Pooled],
    calm: Mapping[str, BoolArray],
    families: Mapping[str, Family],
    sites: Sites,
) -> tuple[float, float]:
    """For a fall and for a rise, τ = (m / usual m)^a (c / usual c)^b.

    m is the median block's highest Z of the other sign, which disease would have to fill half of the blocks to raise.
    c is the wide tubes' spread: thermal noise is normal, while what neighbours share comes in clumps. τ is never under
    1, since the cleanest scans still have lone errors, and widespread disease leaves few peaks of the other sign.
    """
    voxels = sites.lattice.voxels[sites.homes]
    shape = tuple(voxels.max(0) // BLOCK + 1)
    block_of_site = np.ravel_multi_index(tuple(voxels.T // BLOCK), shape)
    blocks = {key: block_of_site[families[key].centres] for key in LOCAL if key in pooled}
    z = {key: null.z(key, pooled[key]) for key in blocks}

    def of_side(rise: bool) -> float:
        other = -1 if rise else 1
        peaks = [_median_peak(other * z[key][calm[key]], blocks[key][calm[key]]) for key in blocks]
        peak = np.exp(np.log(peaks).mean()) / USUAL_PEAK[null.measure]
        spread, (a, b) = null.spreads["wide"][rise] / USUAL_SPREAD, POWERS[null.measure]
        return float(np.clip(peak**a * spread**b, 1, MOST))

    return of_side(False), of_side(True)


def _median_peak(z: FloatArray, blocks: IntArray) -> float:
    counts = np.bincount(blocks)
    peaks = np.zeros(len(counts), z.dtype)
    np.maximum.at(peaks, blocks, z)
    return max(float(np.median(peaks[counts >= FILLED * counts.max()])), 0.1)
