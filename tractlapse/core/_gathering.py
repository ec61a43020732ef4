"""Reading packed voxel values at any point, with a blur that does not depend on where the point falls."""

from typing import Any

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.geometry import Grid

LEAST_SIGMA = 0.6  # voxels; a narrower Gaussian would blur less at a voxel's centre than between two
FAINT = np.float32(0.005)  # a smaller weight counts as none
LANES = 4


def rows_of(mask: BoolArray) -> IntArray:
    """The row of each voxel of `mask` in C order, and −1 outside it."""
    return np.asarray(unmask(np.arange(1, mask.sum() + 1, dtype=np.int32), mask) - 1)


def gathered(values: FloatArray, rows: IntArray, grid: Grid, points: FloatArray, sigma_mm: float) -> FloatArray:
    """Gaussian-weighted means (points, channels) of `values` (voxels, channels), over the voxels that have a row."""
    sigma = np.maximum(sigma_mm / grid.voxel_mm, LEAST_SIGMA)
    channels, width = values.shape[1], int(5 * sigma.max()) + 1
    padded = np.zeros((len(values), -(-channels // LANES) * LANES), np.float32)
    padded[:, :channels] = values
    found = np.empty((len(points), padded.shape[1]), np.float32)
    scratch = np.empty((3, width), np.float32), np.empty(width**3, np.uint32), np.empty(width**3, np.float32)
    _gather(padded, rows, np.ascontiguousarray(grid.to_voxel(points)), sigma, scratch, found)
    return np.ascontiguousarray(found[:, :channels])


@bare_kernel
def _gather(
    values: FloatArray, rows: IntArray, voxels: FloatArray, sigma: FloatArray, scratch: Any, found: FloatArray
) -> None:
    """A point's neighbours are listed first, without a branch, and then summed a vector of channels at a time."""
    bells, neighbours, weights = scratch
    width = bells.shape[1]
    for point in range(len(voxels)):
        first_i = _bell(voxels[point, 0], sigma[0], bells[0])
        first_j = _bell(voxels[point, 1], sigma[1], bells[1])
        first_k = _bell(voxels[point, 2], sigma[2], bells[2])
        count, total = np.uint64(0), np.float32(1e-12)
        for i in range(max(first_i, 0), min(first_i + width, rows.shape[0])):
            for j in range(max(first_j, 0), min(first_j + width, rows.shape[1])):
                across, line = bells[0, np.uint64(i - first_i)] * bells[1, np.uint64(j - first_j)], rows[i, j]
                for k in range(max(first_k, 0), min(first_k + width, rows.shape[2]) if across > FAINT else 0):
                    row, weight = line[np.uint64(k)], across * bells[2, np.uint64(k - first_k)]
                    neighbours[count], weights[count] = row, weight
                    count += np.uint64((row >= 0) & (weight > FAINT))
        for n in range(count):
            total += weights[n]
        for lane in range(0, values.shape[1], LANES):
            a = b = c = d = np.float32(0)
            for n in range(count):
                own, weight = values[neighbours[n], lane:], weights[n]
                a, b, c, d = a + weight * own[0], b + weight * own[1], c + weight * own[2], d + weight * own[3]
            out = found[point, lane:]
            out[0], out[1], out[2], out[3] = a / total, b / total, c / total, d / total


@bare_kernel
def _bell(position: float, sigma: float, bell: FloatArray) -> int:
    """Fill `bell` with the weights of the voxels around a position on one axis, and return the first of those."""
    first = int(np.floor(position - len(bell) / 2)) + 1
    for tap in range(len(bell)):
        offset = np.float32((first + tap - position) / sigma)
        bell[tap] = np.exp(np.float32(-0.5) * offset * offset)
    return first
