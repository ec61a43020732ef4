"""The voxels on which the test works. Their size follows the brain's, so every other length is in these voxels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of, unmask
from tractlapse.core.filters import BAND_ROWS, banded
from tractlapse.core.geometry import Grid, Volume, grid_around

ADULT_VOXEL_MM = 3.0


@dataclass(frozen=True)
class Lattice:
    """Values are rows, one for each voxel of `mask`, in C order."""

    grid: Grid
    mask: BoolArray

    @classmethod
    def within(cls, brain: Volume, scale: float) -> "Lattice":
        size = ADULT_VOXEL_MM * scale
        grid = grid_around(brain.grid.points(brain.data), size, size)
        return cls(grid, brain.resampled(grid).data > 0.99)

    @property
    def voxel_mm(self) -> float:
        return float(self.grid.voxel_mm[0])

    @cached_property
    def voxels(self) -> IntArray:
        return indices_of(self.mask)

    @cached_property
    def rows(self) -> IntArray:
        """The row of each voxel of the grid, and −1 outside the mask."""
        return np.asarray(unmask(np.arange(1, len(self.voxels) + 1), self.mask) - 1)

    @cached_property
    def depth(self) -> FloatArray:
        return np.asarray(scipy.ndimage.distance_transform_edt(self.mask)[self.mask])

    @cached_property
    def _flat(self) -> IntArray:
        return np.flatnonzero(self.mask)

    @cached_property
    def _neighbours(self) -> IntArray:
        """(2, 3, voxels): the row before and after along each axis, or at the edge the voxel's own."""
        steps = np.stack([-np.eye(3, dtype=int), np.eye(3, dtype=int)])
        found = np.pad(self.rows, 1, constant_values=-1)[tuple(np.moveaxis(self.voxels + 1 + steps[:, :, None], -1, 0))]
        return np.where(found < 0, np.arange(len(self.voxels)), found)

    def slopes(self, values: FloatArray) -> FloatArray:
        """Central differences, with the three axes first."""
        return np.asarray((values.take(self._neighbours[1], 0) - values.take(self._neighbours[0], 0)) / 2)

    def bends(self, values: FloatArray) -> FloatArray:
        """Second differences, with the three axes first."""
        return np.asarray(values.take(self._neighbours[0], 0) + values.take(self._neighbours[1], 0) - 2 * values)

    def curvatures(self, values: FloatArray) -> FloatArray:
        """The six second derivatives, first. Any small difference of sharpness is a sum of them."""
        mixed = self.slopes(np.moveaxis(self.slopes(values), 0, 1))
        return np.concatenate([self.bends(values), np.stack([mixed[0, :, 1], mixed[0, :, 2], mixed[1, :, 2]])])

    def blurred(self, values: Array, sigma: float) -> FloatArray:
        """Gaussian-weighted sums, as three products with small matrices, which beats filtering several times over."""
        shape, rows = self.mask.shape, values.reshape(len(values), -1)
        image = np.zeros((self.mask.size, rows.shape[1]), np.float32)
        image[self._flat] = rows
        other = np.empty_like(image)
        for axis, size in enumerate(shape):
            offsets = (np.arange(size)[:, None] - np.arange(size)) / sigma
            weights = np.exp(-(np.minimum(np.abs(offsets), 5) ** 2) / 2) * (np.abs(offsets) < 4) / (sigma * 2.5066)
            stacked = (int(np.prod(shape[:axis])), size, -1)
            # Along the last axis the products are too small to gain from being split.
            for band, columns, block in banded(weights.astype(np.float32), size if axis == 2 else BAND_ROWS):
                np.matmul(block, image.reshape(stacked)[:, columns], out=other.reshape(stacked)[:, band])
            image, other = other, image
        return np.asarray(image.reshape(self.mask.size, -1).take(self._flat, 0).reshape(values.shape))

    def smoothed(self, values: FloatArray, sigma: float) -> FloatArray:
        """Gaussian-weighted means over the mask."""
        sums = self.blurred(np.c_[values.reshape(len(values), -1), np.ones(len(values), np.float32)], sigma)
        return np.asarray((sums[:, :-1] / sums[:, -1:]).reshape(values.shape))

    def volume(self, values: Array) -> Volume:
        return Volume(unmask(values, self.mask), self.grid.affine)
