"""Cubic B-spline interpolation (Unser 1999), fast enough to give every volume its own transform."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from tractlapse.arrays import Array, FloatArray
from tractlapse.compiled import bare_kernel, inline_kernel
from tractlapse.vectors import spline_line

PAD = 2  # coefficients beyond each face, enough for positions up to the outer edge of the last voxel
NEGLIGIBLE = 1e-9  # smaller weights would become denormal numbers, which processors handle slowly
HALF, ONE, SIXTH, TWO_THIRDS = (np.float32(value) for value in (1 / 2, 1, 1 / 6, 2 / 3))


def coefficients(volume: Array, sigma: Any = (0, 0, 0), stride: Any = (1, 1, 1)) -> FloatArray:
    """Padded spline coefficients of a volume, after optional smoothing (in voxels) and keeping every `stride`-th."""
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
    """One axis's smoothing, prefilter and padding as a matrix: BLAS applies it faster than a recursion runs."""
    matrix = np.eye(size)
    if sigma > 0:
        matrix = ndimage.gaussian_filter1d(matrix, sigma, axis=0, mode="nearest")
    matrix = matrix[::stride]
    basis = ndimage.convolve1d(np.eye(len(matrix)), [1 / 6, 2 / 3, 1 / 6], axis=0, mode="reflect")
    matrix = np.pad(np.linalg.solve(basis, matrix), ((PAD, PAD), (0, 0)), mode="symmetric")
    return np.where(np.abs(matrix) < NEGLIGIBLE, 0, matrix).astype(np.float32)


@inline_kernel
def _locate(spline: Array, affine: Array, points: Array, row: int, axis: int) -> tuple[int, Any]:
    """The first of the four coefficients along `axis`, and the position between the middle two."""
    position = affine[axis, 3] + affine[axis, 0] * points[row, 0]
    position += affine[axis, 1] * points[row, 1] + affine[axis, 2] * points[row, 2]
    position = position + PAD if position > -0.5 else PAD - 0.5  # also catches NaN
    position = min(position, spline.shape[axis] - PAD - 0.5)
    return int(position) - 1, np.float32(position - int(position))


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


@bare_kernel
def _values(spline: Array, affine: Array, points: Array, values: Array) -> None:
    for row in range(len(points)):
        i, x = _locate(spline, affine, points, row, 0)
        j, y = _locate(spline, affine, points, row, 1)
        k, z = _locate(spline, affine, points, row, 2)
        start = (i * spline.shape[1] + j) * spline.shape[2] + k
        values[row] = _dot(spline_line(spline, start, _weights(x), _weights(y)), _weights(z))


@bare_kernel
def _slopes(spline: Array, affine: Array, points: Array, rows: Array) -> None:
    for row in range(len(points)):
        i, x = _locate(spline, affine, points, row, 0)
        j, y = _locate(spline, affine, points, row, 1)
        k, z = _locate(spline, affine, points, row, 2)
        start = (i * spline.shape[1] + j) * spline.shape[2] + k
        along_x, along_y, along_z = _weights(x), _weights(y), _weights(z)
        line = spline_line(spline, start, along_x, along_y)
        rows[0, row] = _dot(line, along_z)
        rows[1, row] = _dot(spline_line(spline, start, _derivatives(x), along_y), along_z)
        rows[2, row] = _dot(spline_line(spline, start, along_x, _derivatives(y)), along_z)
        rows[3, row] = _dot(line, _derivatives(z))
