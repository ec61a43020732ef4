"""FACT (Mori et al. 1999): each step takes the principal direction of the voxel that it starts in."""

from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track
from tractlapse.tracking.tensor import Limits, padded

# Each voxel's direction, zero where tracks stop; the least cosine of a step's turn.
Table = tuple[FloatArray, float]


def fact_table(field: TensorField, limits: Limits) -> Table:
    """The table, on the padded grid."""
    directions = field.v1.data * (field.fa.data > limits.least_fa)[..., None]
    return np.pad(directions, [(1, 1)] * 3 + [(0, 0)]), float(np.cos(np.radians(limits.most_degrees)))


@inline_kernel
def follow_voxel(
    field: Table, dice: Array, memory: FloatArray, i: float, j: float, k: float, x: float, y: float, z: float
) -> Direction:
    directions, least_cosine = field
    a, b, c = np.uint32(i + 0.5), np.uint32(j + 0.5), np.uint32(k + 0.5)
    to_x, to_y, to_z = (
        np.float64(directions[a, b, c, 0]),
        np.float64(directions[a, b, c, 1]),
        np.float64(directions[a, b, c, 2]),
    )
    cosine = to_x * x + to_y * y + to_z * z
    if abs(cosine) < least_cosine and not (x == 0 and y == 0 and z == 0):
        return STOP
    return (-to_x, -to_y, -to_z) if cosine < 0 else (to_x, to_y, to_z)


@bare_kernel
def fact_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    return trace_seeds(follow_voxel, field, frame, scratch, seeds, index, points, counts)


def track_fact(field: TensorField, seeds: FloatArray, limits: Limits, walk: Walk, threads: int = 1) -> Streamlines:
    return track(fact_batch, fact_table(field, limits), padded(field.grid), seeds, walk, threads)
