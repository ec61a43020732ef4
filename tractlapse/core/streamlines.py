"""Streamlines packed into one array."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, even_choice, unit
from tractlapse.core.compiled import inline_kernel, kernel
from tractlapse.core.geometry import Grid, Volume, inverse, transform

MOST_SAG = 0.1


@dataclass(frozen=True)
class Streamlines:
    points: FloatArray  # (points, 3) float32, world mm
    offsets: IntArray  # (streamlines + 1,) int64: streamline i is points[offsets[i]:offsets[i + 1]]

    @classmethod
    def from_counts(cls, points: FloatArray, counts: Array) -> "Streamlines":
        return cls(np.asarray(points, np.float32), np.r_[0, np.cumsum(counts)].astype(np.int64))

    @classmethod
    def from_list(cls, lines: Sequence[FloatArray]) -> "Streamlines":
        points = np.concatenate([np.empty((0, 3), np.float32), *lines])
        return cls.from_counts(points, np.array([len(line) for line in lines], np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Streamlines"]) -> "Streamlines":
        points = np.concatenate([np.empty((0, 3), np.float32), *(part.points for part in parts)])
        return cls.from_counts(points, np.concatenate([np.empty(0, np.int64), *(part.counts for part in parts)]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> FloatArray:
        return self.points[self.offsets[index] : self.offsets[index + 1]]

    def __iter__(self) -> Iterator[FloatArray]:
        return (self[index] for index in range(len(self)))

    @property
    def counts(self) -> IntArray:
        """The number of points of each streamline."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> IntArray:
        """The streamline of each point."""
        return np.repeat(np.arange(len(self)), self.counts)

    def keep(self, chosen: BoolArray) -> "Streamlines":
        starts = self.offsets[:-1][chosen]
        counts = self.offsets[1:][chosen] - starts
        rows = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
        return Streamlines.from_counts(self.points.take(rows, 0), counts)

    def spread(self, most: int) -> BoolArray:
        """An even choice of at most `most` streamlines, to pass to `keep`."""
        chosen = np.zeros(len(self), bool)
        chosen[even_choice(np.arange(len(self)), most)] = True
        return chosen

    def transformed(self, affine: FloatArray) -> "Streamlines":
        return Streamlines(transform(affine.astype(np.float32), self.points), self.offsets)

    def tangents(self) -> FloatArray:
        """The unit direction at each point."""
        steps = np.diff(self.points, axis=0, append=self.points[-1:])
        last = self.offsets[1:][self.counts > 1] - 1
        steps[last] = steps[last - 1]
        return unit(steps)

    def needed(self, gap: int) -> BoolArray:
        """The points without which a line would move by over `MOST_SAG` of a step, or have over `gap` steps in one."""
        kept = np.zeros(len(self.points), bool)
        _keep_bends(self.points, self.offsets, gap, kept)
        return kept

    def only(self, points: BoolArray) -> "Streamlines":
        """The same streamlines, with only the chosen points."""
        return Streamlines(self.points.compress(points, 0), np.r_[0, np.cumsum(points)][self.offsets])

    def density(self, grid: Grid) -> Volume:
        """How many distinct streamlines have a point in each voxel."""
        counts = np.zeros(grid.shape, np.int32)
        _count_visits(self.points, self.offsets, inverse(grid.affine), counts)
        return Volume(counts, grid.affine)


@kernel
def _count_visits(points: FloatArray, offsets: IntArray, to_voxel: FloatArray, counts: IntArray) -> None:
    last_visitor = np.full(counts.shape, -1, np.int64)
    for line in range(len(offsets) - 1):
        for index in range(offsets[line], offsets[line + 1]):
            x, y, z = points[index, 0], points[index, 1], points[index, 2]
            i = int(np.floor(to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3] + 0.5))
            j = int(np.floor(to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3] + 0.5))
            k = int(np.floor(to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3] + 0.5))
            inside = 0 <= i < counts.shape[0] and 0 <= j < counts.shape[1] and 0 <= k < counts.shape[2]
            if inside and last_visitor[i, j, k] != line:
                last_visitor[i, j, k] = line
                counts[i, j, k] += 1


@kernel
def _keep_bends(points: FloatArray, offsets: IntArray, gap: int, kept: BoolArray) -> None:
    for line in range(len(offsets) - 1):
        first, last = offsets[line], offsets[line + 1] - 1
        while first <= last:
            kept[first] = True
            steps = max(min(gap, last - first), 1)
            while steps > 1 and _sags(points, first, steps):
                steps -= 1
            first += steps


@inline_kernel
def _sags(points: FloatArray, first: int, steps: int) -> bool:
    for step in range(1, steps):
        sag, stride = 0.0, 0.0
        for axis in range(3):
            along = (points[first + steps, axis] - points[first, axis]) / steps
            sag += (points[first + step, axis] - points[first, axis] - step * along) ** 2
            stride += along**2
        if sag > MOST_SAG**2 * stride:
            return True
    return False
