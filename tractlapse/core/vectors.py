"""Weighted sums of neighbouring voxels in vector instructions, which numba does not find by itself."""

from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import inline_kernel, intrinsic

LANE = ir.IntType(32)


@intrinsic
def spline_line(_context: Any, spline: Any, start: Any, along_x: Any, along_y: Any) -> Any:
    """Σᵢⱼ along_x[i] · along_y[j] · c[i, j, 0:4] for the block c of coefficients that begins at flat index `start`."""
    from numba import types

    four = types.UniTuple(types.float32, 4)
    return four(spline, types.intp, four, four), _separable_sum


@intrinsic
def trilinear_channels(_context: Any, image: Any, start: Any, along_x: Any, along_y: Any, along_z: Any) -> Any:
    """The eight channels of `image`, summed over the 2 × 2 × 2 voxels that begin at flat index `start`."""
    from numba import types

    two = types.UniTuple(types.float32, 2)
    return types.UniTuple(types.float32, 8)(image, types.intp, two, two, two), _separable_sum


def upper_halves(values: FloatArray) -> Array:
    """float32 values rounded to their first 16 bits (bfloat16), which keep each within 0.4 % whatever its size."""
    bits = values.view(np.uint32) + np.uint32(1 << 15)
    return np.asarray(np.right_shift(bits, 16, out=bits).astype(np.uint16))


def with_slack(image: Array) -> FloatArray:
    """A copy of an image (x, y, z, channels) that `four_channels` may read: up to three values past its end."""
    for axis in np.flatnonzero(np.equal(image.shape[:3], 1)):
        image = image.repeat(2, axis)
    return np.concatenate([image.ravel(), np.zeros(3, np.float32)], dtype=np.float32)[:-3].reshape(image.shape)


@inline_kernel
def four_channels(image: FloatArray, x: Any, y: Any, z: Any, first: int) -> Any:
    """Trilinear values of four channels from the `first`, at a position in voxels. Beyond the image its edge holds."""
    (i, a), (j, b), (k, c) = _between(x, image.shape[0]), _between(y, image.shape[1]), _between(z, image.shape[2])
    start = ((i * image.shape[1] + j) * image.shape[2] + k) * image.shape[3] + first
    return trilinear_four(image, start, a, b, c)


@inline_kernel
def _between(position: Any, size: int) -> tuple[int, tuple[Any, Any]]:
    """The lower of the two voxels around a position, and the weights of both."""
    within = position if position > 0 else 0.0  # also catches NaN
    within = within if within < size - 1 else size - 1.0
    low = min(int(within), size - 2)
    upper = np.float32(within - low)
    return low, (np.float32(1) - upper, upper)


@intrinsic
def trilinear_four(_context: Any, image: Any, start: Any, along_x: Any, along_y: Any, along_z: Any) -> Any:
    """As `trilinear_channels`, for four channels of an image `with_slack`."""
    from numba import types

    two = types.UniTuple(types.float32, 2)
    return types.UniTuple(types.float32, 4)(image, types.intp, two, two, two), _separable_sum


def _separable_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a C-ordered array, from a flat index, with weights for each axis but the last. No bounds check.

    It holds float32 values, or their `upper_halves`.
    """
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    width, counts = signature.return_type.count, [weights.count for weights in signature.args[2:]]
    vector = ir.VectorType(ir.FloatType(), width)

    def load(place: tuple[int, ...]) -> Any:
        offset = arguments[1].type(0)
        for axis, index in enumerate(place):
            offset = builder.mul(builder.add(offset, offset.type(index)), builder.extract_value(array.shape, axis + 1))
        address = builder.gep(array.data, [builder.add(arguments[1], offset)])
        if signature.args[0].dtype.bitwidth == 32:
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)
        halves = builder.load(builder.bitcast(address, ir.VectorType(ir.IntType(16), width).as_pointer()), align=2)
        words = ir.VectorType(LANE, width)
        return builder.bitcast(builder.shl(builder.zext(halves, words), words([16] * width)), vector)

    def weighted_sum(rows: list[Any], weights: Any) -> Any:
        total = None
        for index, row in enumerate(rows):
            weight = builder.insert_element(vector(None), builder.extract_value(weights, index), LANE(0))
            weight = builder.shuffle_vector(weight, weight, ir.VectorType(LANE, width)(None))
            term = builder.fmul(row, weight, flags=("contract",))
            total = term if total is None else builder.fadd(total, term, flags=("contract",))
        return total

    rows = [load(place) for place in product(*map(range, counts))]
    for weights, count in zip(arguments[:1:-1], counts[::-1], strict=True):
        rows = [weighted_sum(rows[first : first + count], weights) for first in range(0, len(rows), count)]
    lanes = [builder.extract_element(rows[0], LANE(index)) for index in range(width)]
    return context.make_tuple(builder, signature.return_type, lanes)
