"""The fibres at a cell's eight corners, one in each lane of a vector, so that a step needs no branch.

Which fibre is nearest, and whether it is near enough, are coin tosses to a processor's branch predictor.
"""

from functools import reduce
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]

from tractlapse.core.compiled import intrinsic

CORNERS, RANKS = 8, 3  # corner c lies (c >> 2, c >> 1 & 1, c & 1) voxels from the cell's first


@intrinsic
def nearest_fibres(_context: Any, cells: Any, cell: Any, heading: Any, place: Any, least_cosine: Any) -> Any:
    """The trilinear sum, at `place` within a cell, of each corner's fibre nearest the heading; and its weight.

    `cells` is C-ordered float32 (cells, ranks, 3, corners), zero where there is no fibre. No bounds check.
    """
    return _signature(cells, 4), _sum_of_directions


@intrinsic
def nearest_values(_context: Any, cells: Any, cell: Any, heading: Any, place: Any, least_cosine: Any) -> Any:
    """Likewise for cells whose fibres have a value after their direction: the sum of those values, and its weight."""
    return _signature(cells, 2), _sum_of_values


def _signature(cells: Any, results: int) -> Any:
    from numba import types

    three = types.UniTuple(types.float32, 3)
    return types.UniTuple(types.float32, results)(cells, types.intp, three, three, types.float32)


def _sum_of_directions(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes, (*direction, cosine, weight) = _Lanes(builder), _nearest(context, builder, signature, arguments, 3)
    signed = lanes.call("copysign", weight, cosine)
    sums = lanes.totals([*(lanes.multiply(signed, axis) for axis in direction), weight])
    return context.make_tuple(builder, signature.return_type, sums)


def _sum_of_values(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes, (*_, value, _, weight) = _Lanes(builder), _nearest(context, builder, signature, arguments, 4)
    sums = lanes.totals([lanes.multiply(weight, value), weight] * 2)
    return context.make_tuple(builder, signature.return_type, sums[:2])


def _nearest(context: Any, builder: Any, signature: Any, arguments: Any, channels: int) -> list[Any]:
    """The nearest fibre's channels, its cosine with the heading, and its weight."""
    lanes = _Lanes(builder)
    data = builder.bitcast(context.make_array(signature.args[0])(context, builder, arguments[0]).data, lanes.pointer)
    first = builder.gep(data, [builder.mul(arguments[1], arguments[1].type(channels * RANKS))])
    heading, place = ([lanes.filled(builder.extract_value(one, n)) for n in range(3)] for one in arguments[2:4])

    def fibre(rank: int) -> list[Any]:
        own = [builder.load(builder.gep(first, [lanes.index(channels * rank + n)]), align=4) for n in range(channels)]
        return [*own, reduce(lanes.add, map(lanes.multiply, own, heading))]

    def nearer(one: list[Any], other: list[Any]) -> list[Any]:
        wins = builder.fcmp_ordered(">", lanes.call("fabs", other[-1]), lanes.call("fabs", one[-1]))
        return [builder.select(wins, new, old) for new, old in zip(other, one, strict=True)]

    def share(axis: int) -> Any:
        upper = ir.VectorType(ir.IntType(1), CORNERS)([corner >> (2 - axis) & 1 for corner in range(CORNERS)])
        return builder.select(upper, place[axis], builder.fsub(lanes.vector([1.0] * CORNERS), place[axis]))

    best = reduce(nearer, map(fibre, range(RANKS)))
    near = builder.fcmp_ordered(">", lanes.call("fabs", best[-1]), lanes.filled(arguments[4]))
    return [*best, builder.select(near, reduce(lanes.multiply, map(share, range(3))), lanes.vector(None))]


class _Lanes:
    def __init__(self, builder: Any) -> None:
        self.builder, self.index, self.vector = builder, ir.IntType(32), ir.VectorType(ir.FloatType(), CORNERS)
        self.pointer = self.vector.as_pointer()

    def add(self, one: Any, other: Any) -> Any:
        return self.builder.fadd(one, other, flags=("contract",))

    def multiply(self, one: Any, other: Any) -> Any:
        return self.builder.fmul(one, other, flags=("contract",))

    def call(self, name: str, *vectors: Any) -> Any:
        from numba.core import cgutils

        kind = ir.FunctionType(self.vector, [self.vector] * len(vectors))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v8f32")
        return self.builder.call(function, vectors)

    def filled(self, value: Any) -> Any:
        vector = self.builder.insert_element(self.vector(None), value, self.index(0))
        return self._picked(vector, vector, [0] * CORNERS)

    def totals(self, four: list[Any]) -> list[Any]:
        """Each vector's sum. Adding neighbouring lanes of two vectors at a time takes three rounds for all four."""

        def paired(one: Any, other: Any) -> Any:
            even = [0, 2, 8, 10, 4, 6, 12, 14]
            return self.add(self._picked(one, other, even), self._picked(one, other, [lane + 1 for lane in even]))

        halves = paired(paired(*four[:2]), paired(*four[2:]))
        sums = self.add(self._picked(halves, halves, [0, 1, 2, 3]), self._picked(halves, halves, [4, 5, 6, 7]))
        return [self.builder.extract_element(sums, self.index(lane)) for lane in range(4)]

    def _picked(self, one: Any, other: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(one, other, ir.VectorType(self.index, len(lanes))(lanes))
