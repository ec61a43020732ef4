"""Tracking the difference, with topology-informed pruning (Yeh et al. 2019), in memory that is flat in the seeds.

A seed's streamline depends only on the seed's index, so none is stored. Each voxel keeps the number of streamlines
that pass it and the sum of their indices. Where the number is one the sum names the streamline, which is traced
again to take it out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.compiled import bare_kernel, chunks, map_threads
from tractlapse.streamlines import Streamlines
from tractlapse.tracking.core import SEEDS_A_BATCH, Frame, Walk, reseed, trace, uniform
from tractlapse.tracking.fibres import Fibres, Table, follow_fibres

PRUNINGS = 2
VOXELS_A_BATCH = 2048
COUNT_BITS = np.uint64(32)  # a tally's low half counts streamlines, and its high half sums their indices
COUNT_MASK = np.uint64(2**32 - 1)

# The white-matter voxels, the voxel-to-world affine, and the number of seeds that are shared between the voxels.
Seeding = tuple[IntArray, FloatArray, int]


@dataclass(frozen=True)
class Survivors:
    """The streamlines of at least some length that pruning leaves."""

    count: int
    voxels: IntArray  # flat indices of the voxels that they pass
    visits: IntArray  # how many pass each
    pruned: IntArray  # seed indices


class DifferenceTracker:
    """Tracks along the `usable` fibres, from seeds that are uniform over all white matter."""

    def __init__(self, fibres: Fibres, usable: BoolArray, seeds: int, random_seed: int) -> None:
        self._walk = Walk(random_seed=random_seed)
        self._frame = self._walk.frame(fibres.grid)
        self._table = fibres.table(usable)
        self._seeding = (np.ascontiguousarray(np.argwhere(fibres.mask)), np.array(fibres.grid.affine, order="C"), seeds)
        self._active = np.flatnonzero(usable.any(1))

    def prune(self, lengths_mm: Sequence[float]) -> list[Survivors]:
        """The outcome at each of some rising length thresholds, from one pass over the seeds."""
        return self._prune(lengths_mm, None)

    def findings(self, length_mm: float) -> tuple[Survivors, IntArray]:
        """The outcome at one length threshold, and the seed index of each finding."""
        long_enough = [np.empty(0, np.int64)]
        survivors = self._prune([length_mm], long_enough)[0]
        return survivors, np.setdiff1d(np.concatenate(long_enough), survivors.pruned, assume_unique=True)

    def streamlines(self, indices: IntArray, threads: int = 1) -> Streamlines:
        def batch(part: slice) -> Streamlines:
            scratch, counts = self._walk.scratch(), np.empty(part.stop - part.start, np.int64)
            points = np.empty((len(counts) * len(scratch[2]), 3), np.float32)
            used = _collect(self._table, self._frame, scratch, self._seeding, indices[part], points, counts)
            return Streamlines.from_counts(points[:used].copy(), counts)

        return Streamlines.joined(map_threads(batch, chunks(len(indices), SEEDS_A_BATCH), threads))

    def _prune(self, lengths_mm: Sequence[float], long_enough: list[Array] | None) -> list[Survivors]:
        fewest = np.ceil(np.array(lengths_mm) / self._frame[2] - 1e-9).astype(np.int64) + 1
        rows, used = np.full(self._table[0].shape, -1, np.int32), np.zeros(1, np.int64)
        # Untouched pages cost nothing, and rows are handed out in order of first visit.
        tallies, last_visitor = np.zeros((rows.size, len(fewest)), np.uint64), np.zeros(rows.size, np.int64)

        def add(indices: IntArray, limits: IntArray, into: Array) -> IntArray:
            classes = np.empty(len(indices), np.int64)
            last_visitor[: used[0]] = 0
            ledger = (rows, used, last_visitor, into)
            _tally(self._table, self._frame, self._walk.scratch(), self._seeding, indices, limits, ledger, classes)
            return classes

        totals = np.zeros(len(fewest) + 1, np.int64)
        for indices in self._seed_batches():
            classes = add(indices, fewest, tallies)
            totals += np.bincount(classes + 1, minlength=len(totals))
            if long_enough is not None:
                long_enough.append(indices[classes >= 0])
        voxels = np.flatnonzero(rows >= 0)
        voxels = voxels[np.argsort(rows.ravel()[voxels])]
        outcomes = []
        for length in range(len(fewest)):
            tally, pruned = tallies[: used[0], length:].sum(1, dtype=np.uint64), np.empty(0, np.int64)
            for _ in range(PRUNINGS):
                lonely = np.unique(tally[tally & COUNT_MASK == 1] >> COUNT_BITS).astype(np.int64)
                removed = np.zeros((len(tally), 1), np.uint64)
                add(lonely, fewest[:1], removed)
                tally, pruned = tally - removed[:, 0], np.r_[pruned, lonely]
            visits = (tally & COUNT_MASK).astype(np.int32)
            count = int(totals[1 + length :].sum()) - len(pruned)
            outcomes.append(Survivors(count, voxels[visits > 0], visits[visits > 0], pruned))
        return outcomes

    def _seed_batches(self) -> Iterator[IntArray]:
        """The indices of the seeds whose voxel has a usable fibre; no other seed starts a streamline."""
        homes, _, seeds = self._seeding
        for part in chunks(len(self._active), VOXELS_A_BATCH):
            first, beyond = (-(-(self._active[part] + extra) * seeds // len(homes)) for extra in (0, 1))
            counts = beyond - first
            yield np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)


@bare_kernel
def _trace_seed(table: Table, frame: Frame, scratch: Any, seeding: Seeding, index: int) -> tuple[int, int]:
    homes, to_world, seeds = seeding
    dice = scratch[0]
    reseed(dice, frame[4], index)
    home = index * len(homes) // seeds
    i = homes[home, 0] + uniform(dice) - 0.5
    j = homes[home, 1] + uniform(dice) - 0.5
    k = homes[home, 2] + uniform(dice) - 0.5
    x = to_world[0, 0] * i + to_world[0, 1] * j + to_world[0, 2] * k + to_world[0, 3]
    y = to_world[1, 0] * i + to_world[1, 1] * j + to_world[1, 2] * k + to_world[1, 3]
    z = to_world[2, 0] * i + to_world[2, 1] * j + to_world[2, 2] * k + to_world[2, 3]
    return trace(follow_fibres, table, frame, scratch, x, y, z)


@bare_kernel
def _tally(
    table: Table,
    frame: Frame,
    scratch: Any,
    seeding: Seeding,
    indices: IntArray,
    fewest: IntArray,
    ledger: Any,
    classes: IntArray,
) -> None:
    """Add each seed's streamline to the tallies of its class: the longest limit in `fewest` that it reaches."""
    rows, used, last_visitor, tallies = ledger
    to_voxel, line = frame[0], scratch[2]
    for n in range(len(indices)):
        first, last = _trace_seed(table, frame, scratch, seeding, indices[n])
        reached = -1
        while reached + 1 < len(fewest) and last - first >= fewest[reached + 1]:
            reached += 1
        classes[n] = reached
        for slot in range(first, last if reached >= 0 else first):
            x, y, z = line[slot, 0], line[slot, 1], line[slot, 2]
            i = int(to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3] + 0.5)
            j = int(to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3] + 0.5)
            k = int(to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3] + 0.5)
            if rows[i, j, k] < 0:
                rows[i, j, k] = used[0]
                used[0] += 1
            row = rows[i, j, k]
            if last_visitor[row] != n + 1:
                last_visitor[row] = n + 1
                tallies[row, reached] += np.uint64(1) + (np.uint64(indices[n]) << COUNT_BITS)


@bare_kernel
def _collect(
    table: Table, frame: Frame, scratch: Any, seeding: Seeding, indices: IntArray, points: FloatArray, counts: IntArray
) -> int:
    line, used = scratch[2], 0
    for n in range(len(indices)):
        first, last = _trace_seed(table, frame, scratch, seeding, indices[n])
        counts[n] = last - first
        for slot in range(first, last):
            points[used, 0], points[used, 1], points[used, 2] = line[slot, 0], line[slot, 1], line[slot, 2]
            used += 1
    return used
