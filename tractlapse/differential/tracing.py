"""Tracking the difference, with topology-informed pruning (Yeh et al. 2019), in memory that is flat in the seeds.

A seed's streamline depends only on the seed's index, so none is stored. Each voxel keeps the number of streamlines
that pass it and the sum of their indices. Where the number is one the sum names the streamline, which is traced
again to take it out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of
from tractlapse.core.compiled import bare_kernel, chunks, kernel, map_threads
from tractlapse.core.streamlines import Streamlines
from tractlapse.tracking.core import SEEDS_A_BATCH, Frame, Walk, reseed, uniform
from tractlapse.tracking.fibres import Fibres, Table, copy_lines
from tractlapse.tracking.wavefront import WAVE, Wave, new_wave, span, trace_wave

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
        self._seeding = (indices_of(fibres.mask), np.array(fibres.grid.affine, order="C"), seeds)
        self._active = np.flatnonzero(usable[:, 0] | usable[:, 1] | usable[:, 2])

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
        rows, used = np.full(self._table[0].size, -1, np.int32), np.zeros(1, np.int64)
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
        voxels = voxels[np.argsort(rows[voxels])]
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
def _trace_seeds(table: Table, frame: Frame, dice: Array, wave: Wave, seeding: Seeding, indices: IntArray) -> None:
    homes, to_world, seeds = seeding
    for n in range(len(indices)):
        reseed(dice, frame[4], indices[n])
        home = np.uint64(indices[n] * len(homes)) // np.uint64(seeds)
        i = homes[home, 0] + uniform(dice) - 0.5
        j = homes[home, 1] + uniform(dice) - 0.5
        k = homes[home, 2] + uniform(dice) - 0.5
        for axis in range(3):
            wave[0][n, axis] = to_world[axis, 0] * i + to_world[axis, 1] * j + to_world[axis, 2] * k + to_world[axis, 3]
        wave[0][n, 3] = uniform(dice)
    trace_wave(table, frame, wave, len(indices))


@kernel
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
    wave, passed = new_wave(len(scratch[2])), np.empty(len(scratch[2]), np.uint32)
    for n in range(len(indices)):
        if n % WAVE == 0:
            _trace_seeds(table, frame, scratch[0], wave, seeding, indices[n : n + WAVE])
        first, last = span(wave, n % WAVE)
        classes[n] = -1
        for limit in range(len(fewest)):
            classes[n] += last - first >= fewest[limit]
        if classes[n] >= 0:
            count = _voxels_passed(frame[0], wave[1], (n % WAVE, first, last), table[0].shape, passed)
            _visit(passed, count, ledger, n + 1, indices[n], classes[n])


@bare_kernel
def _voxels_passed(to_voxel: FloatArray, lines: FloatArray, line: Any, shape: Any, passed: IntArray) -> int:
    """A line's flat voxel indices, without those that repeat the one before."""
    seed, first, length = np.uint64(line[0]), np.uint64(line[1]), np.uint64(line[2] - line[1])
    for n in range(length):
        x, y, z = lines[seed, first + n, 0], lines[seed, first + n, 1], lines[seed, first + n, 2]
        i = np.int32(to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3] + 0.5)
        j = np.int32(to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3] + 0.5)
        k = np.int32(to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3] + 0.5)
        passed[n] = (i * shape[1] + j) * shape[2] + k
    count, previous = np.uint64(1), passed[0]
    for n in range(np.uint64(1), length):
        voxel = passed[count] = passed[n]
        count, previous = count + np.uint64(voxel != previous), voxel
    return int(np.int64(count))


@bare_kernel
def _visit(passed: IntArray, count: int, ledger: Any, visitor: int, index: int, reached: int) -> None:
    rows, used, last_visitor, tallies = ledger
    column, mark = np.uint64(reached), np.uint64(1) + (np.uint64(index) << COUNT_BITS)
    for n in range(count):
        if rows[passed[n]] < 0:
            rows[passed[n]] = used[0]
            used[0] += 1
        passed[n] = rows[passed[n]]
    for n in range(count):
        tallies[passed[n], column] += mark * np.uint64(last_visitor[passed[n]] != visitor)
        last_visitor[passed[n]] = visitor


@kernel
def _collect(
    table: Table, frame: Frame, scratch: Any, seeding: Seeding, indices: IntArray, points: FloatArray, counts: IntArray
) -> int:
    wave, used = new_wave(len(scratch[2])), int(np.int64(0))
    for first in range(0, len(indices), WAVE):
        _trace_seeds(table, frame, scratch[0], wave, seeding, indices[first : first + WAVE])
        used = copy_lines(wave, int(np.int64(0)), points, used, counts[first : first + WAVE])
    return used
