"""Deterministic tracking along several fibres a voxel (Yeh et al. 2013), for conventional and differential tracts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of
from tractlapse.core.compiled import bare_kernel, inline_kernel, kernel
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, reseed, track, uniform
from tractlapse.tracking.corners import CORNERS, RANKS, nearest_fibres
from tractlapse.tracking.wavefront import MIN_WEIGHT, WAVE, Wave, least_cosine, new_wave, normalised, span, trace_wave

# The row of the cell that begins at each voxel, 0 being an empty one; and the cells, as `nearest_fibres` reads them.
Table = tuple[IntArray, FloatArray]


@dataclass(frozen=True)
class Fibres:
    """Up to three fibres at each voxel of `mask`, the strongest first."""

    grid: Grid
    mask: BoolArray
    directions: FloatArray  # (voxels, 3, 3), world axes

    def table(self, usable: BoolArray, values: FloatArray | None = None) -> Table:
        """The fibres that may be followed, of shape (voxels, 3), packed for the kernel with any `values` of theirs."""
        channels = self.directions if values is None else np.dstack([self.directions, values])
        voxels, rows = indices_of(self.mask), np.zeros(self.grid.shape, np.int32)
        usable = np.ascontiguousarray(usable)
        cells = np.zeros((_number_cells(voxels, usable, rows), RANKS, channels.shape[2], CORNERS), np.float32)
        _fill_cells(voxels, usable, np.ascontiguousarray(channels, np.float32), rows, cells)
        return rows, cells


@bare_kernel
def _number_cells(voxels: IntArray, usable: BoolArray, rows: IntArray) -> int:
    count = 1
    for n in range(len(voxels)):
        for corner in range(CORNERS if usable[n, 0] or usable[n, 1] or usable[n, 2] else 0):
            i, j, k = voxels[n, 0] - (corner >> 2), voxels[n, 1] - (corner >> 1 & 1), voxels[n, 2] - (corner & 1)
            if min(i, j, k) >= 0 and rows[i, j, k] == 0:
                rows[i, j, k] = count
                count += 1
    return count


@bare_kernel
def _fill_cells(voxels: IntArray, usable: BoolArray, channels: FloatArray, rows: IntArray, cells: FloatArray) -> None:
    for n in range(len(voxels)):
        rank = 0
        for fibre in range(RANKS):
            for corner in range(CORNERS if usable[n, fibre] else 0):
                i, j, k = voxels[n, 0] - (corner >> 2), voxels[n, 1] - (corner >> 1 & 1), voxels[n, 2] - (corner & 1)
                for channel in range(channels.shape[2] if min(i, j, k) >= 0 else 0):
                    cells[rows[i, j, k], rank, channel, corner] = channels[n, fibre, channel]
            rank += usable[n, fibre]


@inline_kernel
def follow_fibres(
    field: Table, dice: Array, memory: FloatArray, i: float, j: float, k: float, x: float, y: float, z: float
) -> Direction:
    """The trilinear mean of each neighbour's fibre nearest the heading, within this seed's angle limit.

    This is the rule for one streamline at a time. `fibre_batch` applies it to many, and is tested against it.
    """
    rows, cells = field
    low_i, low_j, low_k = np.uint32(i), np.uint32(j), np.uint32(k)
    cell, place = rows[low_i, low_j, low_k], (np.float32(i - low_i), np.float32(j - low_j), np.float32(k - low_k))
    if x == 0 and y == 0 and z == 0:
        corner = 4 * (place[0] >= 0.5) + 2 * (place[1] >= 0.5) + (place[2] >= 0.5)
        x, y, z = float(cells[cell, 0, 0, corner]), float(cells[cell, 0, 1, corner]), float(cells[cell, 0, 2, corner])
        memory[0] = least_cosine(np.float32(uniform(dice)))
    heading = (np.float32(x), np.float32(y), np.float32(z))
    sum_x, sum_y, sum_z, total = nearest_fibres(cells, cell, heading, place, np.float32(memory[0]))
    if total < MIN_WEIGHT:
        return STOP
    x, y, z = normalised(sum_x, sum_y, sum_z)
    return float(x), float(y), float(z)


@kernel
def fibre_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    dice, wave, used = scratch[0], new_wave(len(scratch[2])), int(np.int64(0))
    for first in range(0, len(seeds), WAVE):
        own = counts[first : first + WAVE]
        for seed in range(len(own)):
            reseed(dice, frame[4], index + first + seed)
            for axis in range(3):
                wave[0][seed, axis] = seeds[first + seed, axis]
            wave[0][seed, 3] = uniform(dice)
        trace_wave(field, frame, wave, len(own))
        used = copy_lines(wave, frame[3], points, used, own)
    return used


@bare_kernel
def copy_lines(wave: Wave, fewest: int, points: FloatArray, used: int, counts: IntArray) -> int:
    """Append the wave's lines of at least `fewest` points, and return how many points are then used."""
    for seed in range(len(counts)):
        first, last = span(wave, seed)
        counts[seed] = last - first if last - first >= fewest else 0
        source, target = wave[1][seed, first:], points[used:]
        for slot in range(counts[seed]):
            target[slot, 0], target[slot, 1], target[slot, 2] = source[slot, 0], source[slot, 1], source[slot, 2]
        used += counts[seed]
    return used


def track_fibres(fibres: Fibres, usable: BoolArray, seeds: FloatArray, walk: Walk, threads: int = 1) -> Streamlines:
    return track(fibre_batch, fibres.table(usable), fibres.grid, seeds, walk, threads)
