"""Cubic B-spline interpolation (Unser 1999), fast enough to give every volume its own transform."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import bare_kernel, inline_kernel, kernel
from tractlapse.core.vectors import spline_line

PAD = 2  # coefficients beyond each face, enough for positions up to the outer edge of the last voxel
NEGLIGIBLE = 1e-9  # smaller weights would become denormal numbers, which processors handle slowly
FLOOR = np.float32(1e-25)  # added to every sample, for the same reason
BLANK = np.float32(1e-22)  # smaller results are that floor, and are returned as zero
LOWEST = np.float32(PAD - 0.5)
BLOCK = 128  # points whose weights are found together
HALF, ONE, SIX, SIXTH, TWO_THIRDS = (np.float32(value) for value in (1 / 2, 1, 6, 1 / 6, 2 / 3))


def coefficients(volume: Array, sigma: Any = (0, 0, 0), stride: Any = (1, 1, 1)) -> FloatArray:
    """Padded spline coefficients of a volume, after optional smoothing (in voxels) and keeping every `stride`-th."""
    if not any(sigma) and max(stride) == 1 and min(volume.shape) >= PAD:
        spline = np.empty(np.add(volume.shape, 2 * PAD), np.float32)
        spline[PAD:-PAD, PAD:-PAD, PAD:-PAD] = volume
        _solve(spline, *map(_pivots, volume.shape))
        return spline
    x, y, z = (_filter(*values) for values in zip(volume.shape, map(float, sigma), map(int, stride), strict=True))
    data: FloatArray = np.asarray(volume, np.float32)
    data = (x @ data.reshape(len(data), -1)).reshape(len(x), *data.shape[1:])
    return np.asarray((y @ data).reshape(-1, data.shape[2]) @ z.T).reshape(len(x), len(y), len(z))


def sample(spline: FloatArray, to_voxel: FloatArray, points: Array) -> FloatArray:
    """Values at `points` (n, 3) carried through the affine `to_voxel`. Beyond the image, its edge continues."""
    values = np.empty(len(points), np.float32)
    _values(spline, np.ascontiguousarray(to_voxel, float), np.ascontiguousarray(points, np.float32), values)
    return values


def sample_with_slopes(spline: FloatArray, to_voxel: FloatArray, points: Array) -> FloatArray:
    """Rows (4, n): the values, and their derivatives along the three axes of `points`."""
    rows = np.empty((4, len(points)), np.float32)
    _slopes(spline, np.ascontiguousarray(to_voxel, float), np.ascontiguousarray(points, np.float32), rows)
    rows[1:] = to_voxel[:3, :3].T.astype(np.float32) @ rows[1:]
    return rows


@lru_cache(64)
def _filter(size: int, sigma: float, stride: int) -> FloatArray:
    """One axis's smoothing, prefilter and padding as one matrix."""
    matrix = np.eye(size)
    if sigma > 0:
        matrix = scipy.ndimage.gaussian_filter1d(matrix, sigma, axis=0, mode="nearest")
    matrix = matrix[::stride]
    basis = scipy.ndimage.convolve1d(np.eye(len(matrix)), [1 / 6, 2 / 3, 1 / 6], axis=0, mode="reflect")
    matrix = np.pad(np.linalg.solve(basis, matrix), ((PAD, PAD), (0, 0)), mode="symmetric")
    return np.where(np.abs(matrix) < NEGLIGIBLE, 0, matrix).astype(np.float32)


@lru_cache(16)
def _pivots(size: int) -> FloatArray:
    """Their inverses, in the elimination of the tridiagonal system (1, 4, 1) whose ends are mirrored."""
    inverses = np.zeros(size)
    for row in range(size):
        inverses[row] = 1 / (4 + (row == 0) + (row == size - 1) - inverses[row - 1])
    return inverses.astype(np.float32)


@kernel
def _solve(spline: Array, along_x: Array, along_y: Array, along_z: Array) -> None:
    """In place, from samples inside the padding. Each pass runs along rows, so z is done on a transposed plane."""
    turned = np.zeros((spline.shape[2], spline.shape[1]), np.float32)
    for i in range(PAD, len(spline) - PAD):
        plane = spline[i]
        for j in range(PAD, len(plane) - PAD):
            for k in range(PAD, len(turned) - PAD):
                turned[k, j] = plane[j, k] + FLOOR
        _solve_rows(turned, along_z)
        for j in range(PAD, len(plane) - PAD):
            for k in range(len(turned)):
                plane[j, k] = turned[k, j]
        _solve_rows(plane, along_y)
    _solve_rows(spline.reshape(len(spline), -1), along_x)


@bare_kernel
def _solve_rows(rows: Array, inverses: Array) -> None:
    last = PAD + len(inverses) - 1
    _combine(rows[PAD], SIX * inverses[0], rows[PAD + 1], np.float32(0))
    for row in range(PAD + 1, last + 1):
        _combine(rows[row], SIX * inverses[row - PAD], rows[row - 1], inverses[row - PAD])
    for row in range(last - 1, PAD - 1, -1):
        _combine(rows[row], ONE, rows[row + 1], inverses[row - PAD])
    for beyond in range(PAD):
        for column in range(rows.shape[1]):
            rows[PAD - 1 - beyond, column] = rows[PAD + beyond, column]
            rows[last + 1 + beyond, column] = rows[last - beyond, column]


@inline_kernel
def _combine(row: Array, own: Any, other: Array, less: Any) -> None:
    for column in range(len(row)):
        row[column] = own * row[column] - less * other[column]


@inline_kernel
def _locate(spline: Array, affine: Array, points: Array, starts: Array, offsets: Array) -> None:
    """For a block of flat points, each one's first coefficient, and its place between the middle two on each axis.

    The last three rows of `offsets` are scratch. All is in 32 bits, of which a vector instruction takes eight.
    """
    count = len(points) // 3
    xs, ys, zs = offsets[3], offsets[4], offsets[5]
    for n in range(count):
        xs[n], ys[n], zs[n], starts[n] = points[3 * n], points[3 * n + 1], points[3 * n + 2], 0
    for axis in range(3):
        x, y, z = np.float32(affine[axis, 0]), np.float32(affine[axis, 1]), np.float32(affine[axis, 2])
        fractions, size = offsets[axis], np.int32(spline.shape[axis])
        shift, highest = np.float32(affine[axis, 3] + PAD), np.float32(size - PAD - 0.5)
        for n in range(count):
            position = x * xs[n] + y * ys[n] + z * zs[n] + shift
            position = position if position > LOWEST else LOWEST  # also catches NaN
            position = position if position < highest else highest
            whole = np.int32(position)
            starts[n], fractions[n] = starts[n] * size + whole - 1, position - np.float32(whole)


@inline_kernel
def _tabulate(shape: Any, offsets: Array, table: Array) -> None:
    """The four weights of each axis, as rows, so that vector instructions compute them."""
    for axis in range(3):
        rows = table[4 * axis * BLOCK : 4 * (axis + 1) * BLOCK]
        for n in range(BLOCK):
            rows[n], rows[BLOCK + n], rows[2 * BLOCK + n], rows[3 * BLOCK + n] = shape(offsets[axis, n])


@inline_kernel
def _four(table: Array, axis: int, n: int) -> tuple[Any, Any, Any, Any]:
    first = 4 * axis * BLOCK + n
    return table[first], table[first + BLOCK], table[first + 2 * BLOCK], table[first + 3 * BLOCK]


@inline_kernel
def _weights(t: Any) -> tuple[Any, Any, Any, Any]:
    s = ONE - t
    return (
        s * s * s * SIXTH,
        TWO_THIRDS + t * t * (HALF * t - ONE),
        TWO_THIRDS + s * s * (HALF * s - ONE),
        t * t * t * SIXTH,
    )


@inline_kernel
def _derivatives(t: Any) -> tuple[Any, Any, Any, Any]:
    s = ONE - t
    return -HALF * s * s, t * (HALF * t - ONE - s), s * (ONE + t - HALF * s), HALF * t * t


@inline_kernel
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inline_kernel
def _result(line: Any, weights: Any) -> Any:
    value = _dot(line, weights)
    return np.float32(0) if abs(value) < BLANK else value


@kernel
def _values(spline: Array, affine: Array, points: Array, values: Array) -> None:
    starts, offsets = np.zeros(BLOCK, np.int32), np.zeros((6, BLOCK), np.float32)
    weights, flat = np.empty(12 * BLOCK, np.float32), points.reshape(-1)
    for first in range(0, len(points), BLOCK):
        _locate(spline, affine, flat[3 * first : 3 * (first + BLOCK)], starts, offsets)
        _tabulate(_weights, offsets, weights)
        block = values[first : first + BLOCK]
        for n in range(len(block)):
            line = spline_line(spline, starts[n], _four(weights, 0, n), _four(weights, 1, n))
            block[n] = _result(line, _four(weights, 2, n))


@kernel
def _slopes(spline: Array, affine: Array, points: Array, rows: Array) -> None:
    starts, offsets = np.zeros(BLOCK, np.int32), np.zeros((6, BLOCK), np.float32)
    weights, slopes, flat = np.empty(12 * BLOCK, np.float32), np.empty(12 * BLOCK, np.float32), points.reshape(-1)
    for first in range(0, len(points), BLOCK):
        _locate(spline, affine, flat[3 * first : 3 * (first + BLOCK)], starts, offsets)
        _tabulate(_weights, offsets, weights)
        _tabulate(_derivatives, offsets, slopes)
        for n in range(min(BLOCK, len(points) - first)):
            along_x, along_y, along_z = _four(weights, 0, n), _four(weights, 1, n), _four(weights, 2, n)
            line = spline_line(spline, starts[n], along_x, along_y)
            by_x = spline_line(spline, starts[n], _four(slopes, 0, n), along_y)
            by_y = spline_line(spline, starts[n], along_x, _four(slopes, 1, n))
            row = np.uint64(first + n)
            rows[0, row], rows[1, row] = _result(line, along_z), _result(by_x, along_z)
            rows[2, row], rows[3, row] = _result(by_y, along_z), _result(line, _four(slopes, 2, n))
