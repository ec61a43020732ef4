"""The streamlines that changed at one pair of thresholds."""

from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray, IntArray, even_choice
from tractlapse.compiled import chunks, kernel
from tractlapse.differential.change import FibreChange
from tractlapse.differential.sweep import Extent
from tractlapse.differential.tracing import DifferenceTracker
from tractlapse.geometry import Volume
from tractlapse.streamlines import Streamlines
from tractlapse.tracking.core import Walk, random_seeds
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
        return streamlines, change_along(streamlines, change, usable)


def find(change: FibreChange, sign: int, thresholds: Thresholds, threads: int = 1) -> Findings:
    usable = change.beyond(sign, thresholds.percent)
    tracker = DifferenceTracker(change.fibres, usable, thresholds.seeds, thresholds.random_seed)
    survivors, indices = tracker.findings(thresholds.length_mm)
    indices = even_choice(indices, MOST_WRITTEN)
    values = change_along(tracker.streamlines(indices, threads), change, usable)
    density = np.zeros(change.grid.shape, np.int32)
    density.ravel()[survivors.voxels] = survivors.visits
    extent = Extent(survivors.count, len(survivors.voxels) * change.grid.voxel_volume)
    mean = float(values.mean(dtype=float)) if len(values) else None
    return Findings(sign, thresholds, extent, mean, indices, Volume(density, change.grid.affine))


def conventional(change: FibreChange, seeds: int, threads: int = 1) -> Streamlines:
    """Whole-brain tractography by the same rule, with no change threshold."""
    points = random_seeds(change.grid, change.mask, seeds)
    return track_fibres(change.fibres, np.isfinite(change.change), points, Walk(min_length_mm=30), threads)


def change_along(streamlines: Streamlines, change: FibreChange, usable: BoolArray) -> FloatArray:
    """At each point, the trilinear mean change of the usable fibres nearest the streamline's direction."""
    entries, directions = change.fibres.table(usable)
    percents, values = change.change[usable].astype(np.float32), np.zeros(len(streamlines.points), np.float32)
    for part in chunks(len(streamlines), 10_000):
        offsets = streamlines.offsets[part.start : part.stop + 1]
        some = Streamlines(streamlines.points[offsets[0] : offsets[-1]], offsets - offsets[0])
        voxels = np.clip(change.grid.to_voxel(some.points), 0, np.array(entries.shape) - 1.0001)
        _sample_change(entries, directions, percents, voxels, some.tangents(), values[offsets[0] : offsets[-1]])
    return values


@kernel
def _sample_change(
    entries: IntArray,
    directions: FloatArray,
    percents: FloatArray,
    voxels: FloatArray,
    tangents: FloatArray,
    values: FloatArray,
) -> None:
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        total, weights = 0.0, 1e-12
        for corner in range(8):
            i, j, k = int(x) + (corner >> 2), int(y) + ((corner >> 1) & 1), int(z) + (corner & 1)
            nearest, percent = -1.0, 0.0
            for row in range(entries[i, j, k] >> 2, (entries[i, j, k] >> 2) + (entries[i, j, k] & 3)):
                cosine = directions[row, 0] * tangents[n, 0] + directions[row, 1] * tangents[n, 1]
                cosine = abs(cosine + directions[row, 2] * tangents[n, 2])
                if cosine > nearest:
                    nearest, percent = cosine, percents[row]
            if nearest >= 0:
                weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                total, weights = total + weight * percent, weights + weight
        values[n] = total / weights
