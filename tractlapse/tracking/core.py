"""The tracker core: step both ways from a seed for as long as a direction rule allows.

A tracker is a rule and the tuple of arrays and numbers that it reads::

    @inline_kernel
    def rule(field, dice, memory, i, j, k, x, y, z) -> Direction

    @bare_kernel
    def batch(*arguments): return trace_seeds(rule, ...)   # with the arguments spelled out

(i, j, k) is the position in voxels, always with its eight neighbours inside the grid, so pad a field whose
outermost voxels matter. (x, y, z) is the heading in world axes, and zero at the seed, where the rule picks the
first direction. The rule returns the next unit direction, or `STOP`. `uniform(dice)` gives random numbers that
depend on the seed's index alone; `memory` is scratch space for one streamline.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of
from tractlapse.core.compiled import chunks, inline_kernel, map_threads
from tractlapse.core.geometry import Grid, inverse, transform
from tractlapse.core.random_numbers import reseed as reseed
from tractlapse.core.random_numbers import uniform as uniform
from tractlapse.core.streamlines import Streamlines

Direction = tuple[Any, Any, Any]
Rule = Callable[..., Direction]
# World-to-voxel affine, last voxel index on each axis, step in mm, fewest points, random seed.
Frame = tuple[FloatArray, tuple[float, float, float], float, int, int]

STOP = (0.0, 0.0, 0.0)
MEMORY = 16
SEEDS_A_BATCH = 4096


@dataclass(frozen=True)
class Walk:
    """Lengths for an adult. On the grid of a smaller brain they shrink by its `scale`."""

    step_mm: float = 1.0
    min_length_mm: float = 10.0
    max_length_mm: float = 300.0  # in each direction from the seed, which ends a track that circles
    random_seed: int = 0

    def frame(self, grid: Grid) -> Frame:
        last_i, last_j, last_k = (float(size - 1) for size in grid.shape)
        fewest = max(2, int(np.ceil(self.min_length_mm / self.step_mm - 1e-9)) + 1)
        to_voxel = np.ascontiguousarray(inverse(grid.affine), np.float64)
        return to_voxel, (last_i, last_j, last_k), float(self.step_mm * grid.scale), fewest, self.random_seed

    def scratch(self) -> tuple[Array, FloatArray, FloatArray]:
        """The dice, memory and line that one thread needs."""
        line = np.empty((2 * int(self.max_length_mm / self.step_mm) + 1, 3), np.float32)
        return np.zeros(1, np.uint64), np.zeros(MEMORY), line


@inline_kernel
def trace(
    rule: Rule, field: Any, frame: Frame, scratch: Any, seed_x: float, seed_y: float, seed_z: float
) -> tuple[int, int]:
    """Follow one seed. The streamline is `line[first:last]`, and holds only points where the rule went on.

    Its two halves step in turn: each step waits for the one before, but the processor can overlap the other half's.
    """
    to_voxel, (last_i, last_j, last_k), step, _, _ = frame
    dice, memory, line = scratch
    middle = len(line) // 2
    first, last = middle, middle
    forwards, both = True, False
    tip = other = (seed_x, seed_y, seed_z, 0.0, 0.0, 0.0)
    while True:
        at_x, at_y, at_z, x, y, z = tip
        i = to_voxel[0, 0] * at_x + to_voxel[0, 1] * at_y + to_voxel[0, 2] * at_z + to_voxel[0, 3]
        j = to_voxel[1, 0] * at_x + to_voxel[1, 1] * at_y + to_voxel[1, 2] * at_z + to_voxel[1, 3]
        k = to_voxel[2, 0] * at_x + to_voxel[2, 1] * at_y + to_voxel[2, 2] * at_z + to_voxel[2, 3]
        slot = last if forwards else first - 1
        going = 0 <= slot < 2 * middle and 0 <= i < last_i and 0 <= j < last_j and 0 <= k < last_k
        if going:
            x, y, z = rule(field, dice, memory, i, j, k, x, y, z)
            going = x != 0 or y != 0 or z != 0
        if going:
            line[slot, 0], line[slot, 1], line[slot, 2] = at_x, at_y, at_z
            first, last = min(first, slot), max(last, slot + 1)
            tip = (at_x + step * x, at_y + step * y, at_z + step * z, x, y, z)
            if slot == middle:
                other, both = (at_x - step * x, at_y - step * y, at_z - step * z, -x, -y, -z), True
        elif not both:
            break
        if both:
            tip, other, forwards, both = other, tip, not forwards, going
    return first, last


@inline_kernel
def trace_seeds(
    rule: Rule, field: Any, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: Array
) -> int:
    """Trace seeds `index`, `index + 1`, ... into `points` and `counts`, and return the number of points."""
    dice, _, line = scratch
    used = 0
    for seed in range(len(seeds)):
        reseed(dice, frame[4], index + seed)
        first, last = trace(rule, field, frame, scratch, seeds[seed, 0], seeds[seed, 1], seeds[seed, 2])
        counts[seed] = last - first if last - first >= frame[3] else 0
        for slot in range(first, first + counts[seed]):
            points[used, 0], points[used, 1], points[used, 2] = line[slot, 0], line[slot, 1], line[slot, 2]
            used += 1
    return used


def track_batches(
    batch: Callable[..., int],
    field: Any,
    grid: Grid,
    seeds: FloatArray,
    walk: Walk,
    reduce: Callable[[Streamlines, IntArray], Any],
    threads: int = 1,
) -> list[Any]:
    """`reduce(streamlines, their seeds' indices)` for each batch, so that a whole tractogram need never exist."""
    frame, seeds = walk.frame(grid), np.ascontiguousarray(seeds, np.float64)

    def run(part: slice) -> Any:
        scratch, counts = walk.scratch(), np.empty(part.stop - part.start, np.int64)
        points = np.empty((len(counts) * len(scratch[2]), 3), np.float32)  # only the pages that get used are real
        used = batch(field, frame, scratch, seeds[part], part.start, points, counts)
        kept = np.flatnonzero(counts)
        return reduce(Streamlines.from_counts(points[:used].copy(), counts[kept]), kept + part.start)

    return map_threads(run, chunks(len(seeds), SEEDS_A_BATCH), threads)


def track(
    batch: Callable[..., int], field: Any, grid: Grid, seeds: FloatArray, walk: Walk, threads: int = 1
) -> Streamlines:
    """The streamlines from world points `seeds`, in their order. Those that are too short are left out."""
    return Streamlines.joined(track_batches(batch, field, grid, seeds, walk, lambda lines, _: lines, threads))


def random_seeds(grid: Grid, mask: BoolArray, count: int, random_seed: int = 0) -> FloatArray:
    """`count` world points, uniform within the voxels of `mask` and shared evenly between them."""
    voxels = indices_of(mask)
    if not len(voxels):
        return np.empty((0, 3))
    random = np.random.default_rng(random_seed)
    homes = voxels[((np.arange(count) + random.random()) * len(voxels) / count).astype(np.int64)]
    return transform(grid.affine, homes + random.uniform(-0.5, 0.5, (count, 3)))
