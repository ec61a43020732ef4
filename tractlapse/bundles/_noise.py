"""How much of a bundle's change could be noise, judged from the rest of the subject's white matter."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.geometry import Grid, Volume

EDGE_MM, LEVEL_MM, SHIFT_MM = 2.5, 6.0, 8.0  # σ of the smoothings: of the weights, the noise's level and misalignment
COPIES, COPY_MM = 300, 18.0  # of a bundle, and the SD of their displacement along each axis
BLOCK, REACH = 2, 9  # copies move by whole blocks of this many voxels, and by at most this many blocks
QUARTILE = 0.6745  # of the normal distribution


class ChangeNoise:
    """One measure's change d over the visits, and its level F at the first, as images that are zero outside `brain`.

    The whole white matter, with weights v, changes by the share G = Σ v d / Σ v F, which leaves r = d − G F.
    A bundle with weights w changes by Σ w r / Σ w F more than that. The variance of this has three parts:

    1. Noise. The bundle is copied to other places, where it reads the same sum. Their median size is an SD that has
       the noise's true correlation, and that an injury hardly raises. r is divided by its local level σ for this, and
       the result multiplied by the bundle's own Σ w σ.
    2. Misalignment: the square of what a local shift δ of the image would explain, Σ w δ·∇F.
    3. The whole may have changed by one amount everywhere, and not by one share: the square of the difference.
    """

    def __init__(self, change: FloatArray, level: FloatArray, brain: BoolArray, white: BoolArray, grid: Grid) -> None:
        def smooth(image: FloatArray, mm: float) -> FloatArray:
            return np.asarray(Volume(np.asarray(image, np.float32), grid.affine).smoothed(mm * grid.scale).data)

        def local_mean(image: FloatArray, mm: float) -> FloatArray:
            return ratio(smooth(image, mm), smooth(brain.astype(np.float32), mm)) * brain

        weights = smooth(white.astype(np.float32), EDGE_MM) * brain
        self.whole = float((weights * change).sum() / (weights * level).sum())
        self._brain, self._level, self._white_level = brain, level, float((weights * level).sum() / weights.sum())
        rest = change - self.whole * level
        self._sigma = local_mean(np.abs(rest - local_mean(rest, EDGE_MM)), LEVEL_MM)
        slopes = np.gradient(smooth(level + change / 2, 1.0))
        self._shifted = sum(
            slope * ratio(smooth(rest * slope, SHIFT_MM), smooth(slope**2 * brain, SHIFT_MM)) for slope in slopes
        )
        self._noise, self._weights = _in_blocks(weights * ratio(rest, self._sigma)), _in_blocks(weights)
        block_mm = BLOCK * grid.adult.voxel_mm
        moves = np.rint(np.random.default_rng(0).normal(0, COPY_MM / block_mm, (COPIES, 3))).clip(-REACH, REACH)
        self._strides = np.array([self._noise[0].size, self._noise.shape[2], 1])
        self._moves = moves.astype(int) @ self._strides

    def deviation(self, voxels: IntArray, weights: FloatArray) -> float:
        """The SD of the change of a bundle relative to the whole, as a share. `voxels` is (n, 3)."""
        own = tuple(voxels.T)
        weights = weights * self._brain[own] / (weights * self._brain[own]).sum()
        level = float(weights @ self._level[own])
        blocks, block_of = np.unique((voxels // BLOCK + REACH) @ self._strides, return_inverse=True)
        in_blocks, copies = np.bincount(block_of, weights), blocks + self._moves[:, None]
        overlaps = self._weights.ravel()[copies] @ in_blocks
        # A copy that lies partly outside the white matter averages less noise away, and is scaled to the bundle's part.
        sums = ratio(
            self._noise.ravel()[copies] @ in_blocks, np.sqrt(overlaps * (self._weights.ravel()[blocks] @ in_blocks))
        )
        noise = np.median(np.abs(sums[overlaps >= np.median(overlaps) / 2])) / QUARTILE * (weights @ self._sigma[own])
        misalignment = weights @ np.asarray(self._shifted)[own]
        uneven = self.whole * (self._white_level - level)
        return float(np.sqrt(noise**2 + misalignment**2 + uneven**2) / level)


def _in_blocks(image: FloatArray) -> FloatArray:
    """Means over blocks, with a margin of zeros as wide as a copy can move."""
    even = np.pad(image, [(0, -size % BLOCK) for size in image.shape])
    x, y, z = (size // BLOCK for size in even.shape)
    return np.ascontiguousarray(np.pad(even.reshape(x, BLOCK, y, BLOCK, z, BLOCK).mean((1, 3, 5)), REACH))
