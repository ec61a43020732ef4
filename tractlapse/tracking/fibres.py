"""Deterministic tracking along several fibres a voxel (Yeh et al. 2013), for conventional and differential tracts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.compiled import bare_kernel, inline_kernel
from tractlapse.geometry import Grid
from tractlapse.streamlines import Streamlines
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track, uniform

MIN_ANGLE, MAX_ANGLE = np.radians(15), np.radians(90)
MIN_WEIGHT = 0.5

# For each voxel, 4 × (row of its first fibre) + (number of fibres); and the fibres' directions.
Table = tuple[IntArray, FloatArray]


@dataclass(frozen=True)
class Fibres:
    """Up to three fibres at each voxel of `mask`, the strongest first."""

    grid: Grid
    mask: BoolArray
    directions: FloatArray  # (voxels, 3, 3), world axes

    def table(self, usable: BoolArray) -> Table:
        """The fibres that may be followed, of shape (voxels, 3), packed for the kernel."""
        counts = usable.sum(1)
        entries = np.zeros(self.grid.shape, np.int32)
        entries[self.mask] = 4 * (np.cumsum(counts) - counts) + counts
        return entries, np.ascontiguousarray(self.directions[usable], np.float32)


@inline_kernel
def follow_fibres(
    field: Table, dice: Array, memory: FloatArray, i: float, j: float, k: float, x: float, y: float, z: float
) -> Direction:
    """The trilinear mean of each neighbour's fibre nearest the heading, within this seed's angle limit."""
    entries, directions = field
    if x == 0 and y == 0 and z == 0:
        entry = entries[int(i + 0.5), int(j + 0.5), int(k + 0.5)]
        if entry & 3 == 0:
            return STOP
        memory[0] = np.cos(MIN_ANGLE + (MAX_ANGLE - MIN_ANGLE) * uniform(dice))
        row = entry >> 2
        x, y, z = float(directions[row, 0]), float(directions[row, 1]), float(directions[row, 2])
    low_i, low_j, low_k = np.uint32(i), np.uint32(j), np.uint32(k)
    part_i, part_j, part_k = i - float(low_i), j - float(low_j), k - float(low_k)
    total, sum_x, sum_y, sum_z = 0.0, 0.0, 0.0, 0.0
    for corner in range(8):
        up_i, up_j, up_k = np.uint32(corner >> 2), np.uint32((corner >> 1) & 1), np.uint32(corner & 1)
        entry = entries[low_i + up_i, low_j + up_j, low_k + up_k]
        if entry & 3 == 0:
            continue
        best = np.uint64(entry >> 2)
        cosine = directions[best, 0] * x + directions[best, 1] * y + directions[best, 2] * z
        for offset in range(1, entry & 3):
            row = np.uint64((entry >> 2) + offset)
            other = directions[row, 0] * x + directions[row, 1] * y + directions[row, 2] * z
            if abs(other) > abs(cosine):
                best, cosine = row, other
        weight = (part_i if up_i else 1 - part_i) * (part_j if up_j else 1 - part_j) * (part_k if up_k else 1 - part_k)
        weight = weight if abs(cosine) > memory[0] else 0.0
        total += weight
        weight = np.copysign(weight, cosine)
        sum_x += weight * directions[best, 0]
        sum_y += weight * directions[best, 1]
        sum_z += weight * directions[best, 2]
    if total < MIN_WEIGHT:
        return STOP
    scale = 1 / np.sqrt(sum_x * sum_x + sum_y * sum_y + sum_z * sum_z)
    return sum_x * scale, sum_y * scale, sum_z * scale


@bare_kernel
def fibre_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    return trace_seeds(follow_fibres, field, frame, scratch, seeds, index, points, counts)


def track_fibres(fibres: Fibres, usable: BoolArray, seeds: FloatArray, walk: Walk, threads: int = 1) -> Streamlines:
    return track(fibre_batch, fibres.table(usable), fibres.grid, seeds, walk, threads)
