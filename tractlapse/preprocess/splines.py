"""Cubic B-spline interpolation (Unser 1999), fast enough to give every volume its own transform."""

from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic
from scipy import ndimage

from tractlapse.arrays import Array, FloatArray
from tractlapse.compiled import bare_kernel, inline_kernel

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


@intrinsic  # type: ignore[untyped-decorator]
def _plane(_context: Any, spline: Any, start: Any, along_x: Any, along_y: Any) -> Any:
    """Σᵢⱼ along_x[i] · along_y[j] · c[i, j, 0:4] for the block c of coefficients that begins at flat index `start`.

    The four values along z are one vector instruction wide, which numba does not find by itself.
    """
    vector, lane = ir.VectorType(ir.FloatType(), 4), ir.IntType(32)

    def weighted_sum(builder: Any, rows: list[Any], weights: Any) -> Any:
        total = None
        for index, row in enumerate(rows):
            weight = builder.insert_element(vector(None), builder.extract_value(weights, index), lane(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(lane, 4)(None))
            term = builder.fmul(row, weight, flags=("contract",))
            total = term if total is None else builder.fadd(total, term, flags=("contract",))
        return total

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        _, size_y, size_z = (builder.extract_value(array.shape, axis) for axis in range(3))

        def load(i: int, j: int) -> Any:
            line = builder.add(builder.mul(size_y, size_y.type(i)), size_y.type(j))
            address = builder.gep(array.data, [builder.add(arguments[1], builder.mul(line, size_z))])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

        rows = [weighted_sum(builder, [load(i, j) for j in range(4)], arguments[3]) for i in range(4)]
        total = weighted_sum(builder, rows, arguments[2])
        lanes = [builder.extract_element(total, lane(index)) for index in range(4)]
        return context.make_tuple(builder, signature.return_type, lanes)

    four = types.UniTuple(types.float32, 4)
    return four(spline, types.intp, four, four), build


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
        values[row] = _dot(_plane(spline, start, _weights(x), _weights(y)), _weights(z))


@bare_kernel
def _slopes(spline: Array, affine: Array, points: Array, rows: Array) -> None:
    for row in range(len(points)):
        i, x = _locate(spline, affine, points, row, 0)
        j, y = _locate(spline, affine, points, row, 1)
        k, z = _locate(spline, affine, points, row, 2)
        start = (i * spline.shape[1] + j) * spline.shape[2] + k
        along_x, along_y, along_z = _weights(x), _weights(y), _weights(z)
        line = _plane(spline, start, along_x, along_y)
        rows[0, row] = _dot(line, along_z)
        rows[1, row] = _dot(_plane(spline, start, _derivatives(x), along_y), along_z)
        rows[2, row] = _dot(_plane(spline, start, along_x, _derivatives(y)), along_z)
        rows[3, row] = _dot(line, _derivatives(z))
