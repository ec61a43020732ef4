"""The streamlines that changed at one pair of thresholds."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, even_choice
from tractlapse.core.compiled import bare_kernel, chunks, inline_kernel, map_threads
from tractlapse.core.geometry import Volume, inverse
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.change import FibreChange
from tractlapse.differential.sweep import Extent
from tractlapse.differential.tracing import DifferenceTracker
from tractlapse.tracking.core import SEEDS_A_BATCH, Walk, random_seeds
from tractlapse.tracking.corners import nearest_values
from tractlapse.tracking.fibres import track_fibres

MOST_WRITTEN = 250_000


@dataclass(frozen=True)
class Thresholds:
    percent: float
    length_mm: float
    seeds: int
    random_seed: int


@dataclass(frozen=True)
class Findings:
    """Streamlines are not kept: `traced` gets them back from their seeds."""

    sign: int
    thresholds: Thresholds
    extent: Extent
    mean_change: float | None
    seed_indices: IntArray  # of all findings, or of an even choice of `MOST_WRITTEN`
    density: Volume

    def traced(self, change: FibreChange, most: int = MOST_WRITTEN, threads: int = 1) -> tuple[Streamlines, FloatArray]:
        """An even choice of at most `most` findings, and the change at each of their points."""
        usable = change.beyond(self.sign, self.thresholds.percent)
        tracker = DifferenceTracker(change.fibres, usable, self.thresholds.seeds, self.thresholds.random_seed)
        streamlines = tracker.streamlines(even_choice(self.seed_indices, most), threads)
        return streamlines, change_along(streamlines, change, usable, threads)


def find(change: FibreChange, sign: int, thresholds: Thresholds, threads: int = 1) -> Findings:
    usable = change.beyond(sign, thresholds.percent)
    tracker = DifferenceTracker(change.fibres, usable, thresholds.seeds, thresholds.random_seed)
    survivors, indices = tracker.findings(thresholds.length_mm)
    indices = even_choice(indices, MOST_WRITTEN)
    values = change_along(tracker.streamlines(indices, threads), change, usable, threads)
    density = np.zeros(change.grid.shape, np.int32)
    density.ravel()[survivors.voxels] = survivors.visits
    extent = Extent(survivors.count, len(survivors.voxels) * change.grid.voxel_volume)
    mean = float(values.mean(dtype=float)) if len(values) else None
    return Findings(sign, thresholds, extent, mean, indices, Volume(density, change.grid.affine))


def conventional(change: FibreChange, seeds: int, threads: int = 1) -> Streamlines:
    """Whole-brain tractography by the same rule, with no change threshold."""
    points = random_seeds(change.grid, change.mask, seeds)
    return track_fibres(change.fibres, np.isfinite(change.change), points, Walk(min_length_mm=30), threads)


def change_along(streamlines: Streamlines, change: FibreChange, usable: BoolArray, threads: int = 1) -> FloatArray:
    """At each point, the trilinear mean change of the usable fibres nearest the streamline's direction."""
    field = (*change.fibres.table(usable, change.change), inverse(change.grid.affine))
    values = np.zeros(len(streamlines.points), np.float32)

    def sample(part: slice) -> None:
        _sample_change(*field, streamlines.points, streamlines.offsets[part.start : part.stop + 1], values)

    map_threads(sample, chunks(len(streamlines), SEEDS_A_BATCH), threads)
    return values


@bare_kernel
def _sample_change(
    rows: IntArray, cells: FloatArray, to_voxel: FloatArray, points: FloatArray, offsets: IntArray, values: FloatArray
) -> None:
    for line in range(len(offsets) - 1):
        for n in range(offsets[line], offsets[line + 1]):
            i = _voxel(to_voxel, points, n, 0, rows.shape[0])
            j = _voxel(to_voxel, points, n, 1, rows.shape[1])
            k = _voxel(to_voxel, points, n, 2, rows.shape[2])
            head = min(n + 1, offsets[line + 1] - 1)
            tail = max(head - 1, offsets[line])
            heading = (
                points[head, 0] - points[tail, 0],
                points[head, 1] - points[tail, 1],
                points[head, 2] - points[tail, 2],
            )
            place = (np.float32(i - int(i)), np.float32(j - int(j)), np.float32(k - int(k)))
            total, weight = nearest_values(cells, rows[int(i), int(j), int(k)], heading, place, np.float32(0))
            values[n] = total / (weight + 1e-12)


@inline_kernel
def _voxel(to_voxel: FloatArray, points: FloatArray, n: int, axis: int, size: int) -> float:
    along = to_voxel[axis, 0] * points[n, 0] + to_voxel[axis, 1] * points[n, 1] + to_voxel[axis, 2] * points[n, 2]
    return float(min(max(along + to_voxel[axis, 3], 0.0), size - 1.0001))
