"""Step 4: how high Z peaks in these very scans, which sets the scale of its tail."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy

from tractlapse.change._families import Family
from tractlapse.change._null import Null, Pooled
from tractlapse.change._sites import Sites
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray

BLOCK = 5  # voxels
LOCAL = ("spot", "ball", "short", "thin", "wide")  # the families whose pools fit in a block or two
FILLED = 0.15  # of the fullest block's pools, for a block to count
USUAL_PEAK = {"anisotropy": 1.06, "diffusivity": 0.54}  # the median block's highest Z
LEAST = {"anisotropy": 0.9, "diffusivity": 1.0}  # widespread disease leaves few peaks of the other sign
MOST = 2.0

RANK, USUAL_CLUMP = 3, 0.8  # the clump that is looked at, and the share of the critical Z that it usually stays under
CLEAR = 2.0  # times the critical Z, which no error reaches
STEEPER = 1.5  # a heavy tail's highest clump grows faster than its third
MOST_FOR_CLUMPS = 1.8


def roughness_of(
    null: Null,
    pooled: Mapping[str, Pooled],
    calm: Mapping[str, BoolArray],
    families: Mapping[str, Family],
    sites: Sites,
) -> tuple[float, float]:
    """For a fall and for a rise: the median block's highest Z of the other sign, over its usual value.

    Disease would have to fill half of the blocks with that other sign to raise it.
    """
    voxels = sites.lattice.voxels[sites.homes]
    shape = tuple(voxels.max(0) // BLOCK + 1)
    block_of_site = np.ravel_multi_index(tuple(voxels.T // BLOCK), shape)
    blocks = {key: block_of_site[families[key].centres] for key in LOCAL if key in pooled}
    z = {key: null.z(key, pooled[key]) for key in blocks}

    def typical(sign: int) -> float:
        peaks = [_median_peak(sign * z[key][calm[key]], blocks[key][calm[key]]) for key in blocks]
        return float(np.clip(np.exp(np.log(peaks).mean()) / USUAL_PEAK[null.measure], LEAST[null.measure], MOST))

    null = replace(null, roughness=(typical(+1), typical(-1)))
    highest = np.zeros((2, np.prod(shape)))
    for key in blocks:
        for rise, sign in enumerate((-1, 1)):
            np.maximum.at(highest[rise], blocks[key], sign * z[key].astype(float) / null.critical(key, bool(rise)))
    factor = _for_clumps(highest.reshape(2, *shape))
    return factor * null.roughness[0], factor * null.roughness[1]


def _median_peak(z: FloatArray, blocks: IntArray) -> float:
    counts = np.bincount(blocks)
    peaks = np.zeros(len(counts), z.dtype)
    np.maximum.at(peaks, blocks, z)
    return max(float(np.median(peaks[counts >= FILLED * counts.max()])), 0.1)


def _for_clumps(highest: FloatArray) -> float:
    """A factor of at least 1 for scans with many high peaks of both signs, as with coarse voxels and little noise.

    `highest` (2, x, y, z) is each block's largest fall and rise, over the critical Z. Disease seldom goes both ways in
    many places, and what lies around a clear finding does not count.
    """
    ignored = scipy.ndimage.maximum_filter(highest.max(0), 3) > CLEAR
    heights = []
    for own in highest * ~ignored:
        clumps = np.sort(own[own == scipy.ndimage.maximum_filter(own, 3)])
        heights.append(clumps[-RANK] if len(clumps) >= RANK else 0.0)
    return float(np.clip((min(heights) / USUAL_CLUMP) ** STEEPER, 1, MOST_FOR_CLUMPS))
