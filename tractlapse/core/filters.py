"""Blurs, distances, closings and lookups on voxel arrays. scipy.ndimage gives the same, and is several times slower."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, chunks, inline_kernel

Edge = Literal["constant", "nearest", "reflect"]
FAR = 1e30
BAND_ROWS = 16


def blurred(
    image: Array,
    sigma: Sequence[float] | FloatArray,
    edge: Edge,
    truncate: float = 4.0,
    stride: Sequence[int] | IntArray = (1, 1, 1),
) -> FloatArray:
    """A Gaussian filter over the first three axes, with σ in voxels, as three matrix products.

    Only every `stride`-th voxel of each axis is computed.
    """
    axes = zip(image.shape, map(float, sigma), map(int, stride), strict=False)
    x, y, z = (_bands(size, width, edge, truncate, step) for size, width, step in axes)
    shape = tuple(bands[-1][0].stop for bands in (x, y, z))
    result = np.empty(shape + image.shape[3:], np.float32)
    first = np.empty((shape[0], *image.shape[1:3]), np.float32)
    second = np.empty((*shape[:2], image.shape[2]), np.float32)
    for channel in np.ndindex(image.shape[3:]):
        data = np.ascontiguousarray(image[(..., *channel)], np.float32)
        last = np.empty(shape, np.float32) if channel else result
        for rows, columns, block in x:
            np.matmul(block, data.reshape(len(data), -1)[columns], out=first.reshape(shape[0], -1)[rows])
        for rows, columns, block in y:
            np.matmul(block, first[:, columns], out=second[:, rows])
        for rows, columns, block in z:
            lines = second.reshape(-1, image.shape[2])
            np.matmul(lines[:, columns], block.T, out=last.reshape(len(lines), -1)[:, rows])
        if channel:
            result[(..., *channel)] = last
    return result


@lru_cache(64)
def _bands(size: int, sigma: float, edge: Edge, truncate: float, stride: int) -> list[tuple[slice, slice, FloatArray]]:
    return banded(_gaussian(size, sigma, edge, truncate)[::stride], BAND_ROWS if stride == 1 else BAND_ROWS // 2)


def banded(matrix: FloatArray, height: int) -> list[tuple[slice, slice, FloatArray]]:
    """A filter's matrix in blocks of rows, each cut to the columns in which it is not zero."""
    bands = []
    for rows in chunks(len(matrix), height):
        used = np.flatnonzero(matrix[rows].any(0))
        columns = slice(used[0], used[-1] + 1)
        bands.append((rows, columns, matrix[rows, columns].copy()))
    return bands


@lru_cache(32)
def _gaussian(size: int, sigma: float, edge: Edge, truncate: float = 4.0) -> FloatArray:
    radius = int(truncate * sigma + 0.5)
    offsets = np.arange(-radius, radius + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2) if radius else np.ones(1)
    # Column `size` takes what falls outside.
    columns = np.arange(size)[:, None] + offsets
    if edge == "constant":
        columns[(columns < 0) | (columns >= size)] = size
    else:
        folded = np.minimum(columns % (2 * size), -(columns + 1) % (2 * size))
        columns = folded if edge == "reflect" else columns.clip(0, size - 1)
    matrix = np.zeros((size, size + 1))
    np.add.at(matrix, (np.arange(size)[:, None], columns), weights / weights.sum())
    return matrix[:, :size].astype(np.float32)


def distance_to(mask: BoolArray, voxel_mm: FloatArray, reach_mm: float) -> FloatArray:
    """From each voxel to the nearest of `mask`: exact up to `reach_mm`, and more than that beyond."""
    squares = np.where(mask, 0.0, FAR)
    nearer = np.empty_like(squares)
    for axis, size in enumerate(mask.shape):
        steps = np.arange(min(int(reach_mm / voxel_mm[axis] + 1e-6), size - 1) + 1)
        before = int(np.prod(mask.shape[:axis]))
        stride = mask.size // before // size
        _nearest_along(squares.reshape(before, -1), (steps * voxel_mm[axis]) ** 2, stride, nearer.reshape(before, -1))
        squares, nearer = nearer, squares
    return np.sqrt(squares, out=squares)


@bare_kernel
def _nearest_along(squares: FloatArray, costs: FloatArray, stride: int, nearer: FloatArray) -> None:
    for row in range(len(squares)):
        source, target = squares[row], nearer[row]
        for n in range(len(source)):
            target[n] = source[n]
        for step in range(1, len(costs)):
            _lower(target, source[step * stride :], costs[step])
            _lower(target[step * stride :], source, costs[step])


@bare_kernel
def _lower(target: FloatArray, source: FloatArray, cost: float) -> None:
    for n in range(min(len(target), len(source))):
        target[n] = source[n] + cost if source[n] + cost < target[n] else target[n]


def closed(mask: BoolArray, steps: int) -> BoolArray:
    """Grown by `steps` voxels across faces, then shrunk as far. The edge of the array is no surface."""
    for _ in range(2):
        for _ in range(steps):
            before, mask = mask, mask.copy()
            for axis in range(3):
                source, target = before.swapaxes(0, axis), mask.swapaxes(0, axis)
                target[1:] |= source[:-1]
                target[:-1] |= source[1:]
        mask = ~mask
    return mask


def looked_up(image: Array, voxels: FloatArray, *, nearest: bool) -> FloatArray:
    """(points, channels) of an image (x, y, z, channels), trilinear unless `nearest`, with zero all around it."""
    values = np.zeros((len(voxels), image.shape[3]), np.float32)
    _look_up(np.ascontiguousarray(image, np.float32), np.ascontiguousarray(voxels, np.float64), nearest, values)
    return values


@inline_kernel
def cell(position: float, size: int) -> tuple[Any, Any, Any]:
    """The two voxels around a position that is kept within the axis, and the share of the upper one."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return np.uint32(low), np.uint32(min(low + 1, size - 1)), np.float32(position - low)


@inline_kernel
def blend(data: FloatArray, x: Any, y: Any, z: Any, channel: int) -> Any:
    """One channel, interpolated within the cells along each axis."""
    (i, ii, a), (j, jj, b), (k, kk, c) = x, y, z
    v00 = data[i, j, k, channel] + c * (data[i, j, kk, channel] - data[i, j, k, channel])
    v01 = data[i, jj, k, channel] + c * (data[i, jj, kk, channel] - data[i, jj, k, channel])
    v10 = data[ii, j, k, channel] + c * (data[ii, j, kk, channel] - data[ii, j, k, channel])
    v11 = data[ii, jj, k, channel] + c * (data[ii, jj, kk, channel] - data[ii, jj, k, channel])
    v0, v1 = v00 + b * (v01 - v00), v10 + b * (v11 - v10)
    return v0 + a * (v1 - v0)


@bare_kernel
def _look_up(image: FloatArray, voxels: FloatArray, nearest: bool, values: FloatArray) -> None:
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        if not (-1 < x < image.shape[0] and -1 < y < image.shape[1] and -1 < z < image.shape[2]):
            continue
        if nearest:
            x, y, z = np.floor(x + 0.5), np.floor(y + 0.5), np.floor(z + 0.5)
        low_i, low_j, low_k = int(np.floor(x)), int(np.floor(y)), int(np.floor(z))
        within = min(low_i, low_j, low_k) >= 0
        within &= low_i + 1 < image.shape[0] and low_j + 1 < image.shape[1] and low_k + 1 < image.shape[2]
        if within and not nearest:
            cells = cell(x, image.shape[0]), cell(y, image.shape[1]), cell(z, image.shape[2])
            for channel in range(image.shape[3]):
                values[n, channel] = blend(image, cells[0], cells[1], cells[2], channel)
            continue
        for channel in range(image.shape[3]):
            total = 0.0
            for corner in range(1 if nearest else 8):
                i, j, k = low_i + (corner >> 2), low_j + (corner >> 1 & 1), low_k + (corner & 1)
                if 0 <= i < image.shape[0] and 0 <= j < image.shape[1] and 0 <= k < image.shape[2]:
                    total += (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)) * image[i, j, k, channel]
            values[n, channel] = total
