"""Reading packed voxel values at any point, with a blur that does not depend on where the point falls."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.compiled import kernel
from tractlapse.core.geometry import Grid

LEAST_SIGMA = 0.6  # voxels; a narrower Gaussian would blur less at a voxel's centre than between two


def rows_of(mask: BoolArray) -> IntArray:
    """The row of each voxel of `mask` in C order, and −1 outside it."""
    return np.asarray(unmask(np.arange(1, mask.sum() + 1, dtype=np.int32), mask) - 1)


def gathered(values: FloatArray, rows: IntArray, grid: Grid, points: FloatArray, sigma_mm: float) -> FloatArray:
    """Gaussian-weighted means (points, channels) of `values` (voxels, channels), over the voxels that have a row."""
    sigma = np.maximum(sigma_mm / grid.voxel_mm, LEAST_SIGMA)
    found = np.zeros((len(points), values.shape[1]), np.float32)
    _gather(np.ascontiguousarray(values, np.float32), rows, np.ascontiguousarray(grid.to_voxel(points)), sigma, found)
    return found


@kernel
def _gather(values: FloatArray, rows: IntArray, voxels: FloatArray, sigma: FloatArray, found: FloatArray) -> None:
    width = int(5 * sigma.max()) + 1
    weights, first = np.zeros((3, width), np.float32), np.zeros(3, np.int64)
    for point in range(len(voxels)):
        for axis in range(3):
            first[axis] = int(np.floor(voxels[point, axis] - width / 2)) + 1
            for tap in range(width):
                offset = (first[axis] + tap - voxels[point, axis]) / sigma[axis]
                weights[axis, tap] = np.exp(-offset * offset / 2)
        total = np.float32(1e-12)
        for i in range(max(first[0], 0), min(first[0] + width, rows.shape[0])):
            for j in range(max(first[1], 0), min(first[1] + width, rows.shape[1])):
                across = weights[0, i - first[0]] * weights[1, j - first[1]]
                for k in range(max(first[2], 0), min(first[2] + width, rows.shape[2])):
                    row, weight = rows[i, j, k], across * weights[2, k - first[2]]
                    if row >= 0 and weight > 0.005:
                        total += weight
                        for channel in range(values.shape[1]):
                            found[point, channel] += weight * values[row, channel]
        for channel in range(values.shape[1]):
            found[point, channel] /= total
