"""Weighted sums of neighbouring voxels in vector instructions, which numba does not find by itself."""

from itertools import product
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]

from tractlapse.core.compiled import intrinsic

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


def _separable_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a C-ordered float32 array, from a flat index, with weights for each axis but the last. No bounds check."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    width, counts = signature.return_type.count, [weights.count for weights in signature.args[2:]]
    vector = ir.VectorType(ir.FloatType(), width)

    def load(place: tuple[int, ...]) -> Any:
        offset = arguments[1].type(0)
        for axis, index in enumerate(place):
            offset = builder.mul(builder.add(offset, offset.type(index)), builder.extract_value(array.shape, axis + 1))
        address = builder.gep(array.data, [builder.add(arguments[1], offset)])
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)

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
