"""Findings over the grid of change and length thresholds, and their false discovery rate."""

from dataclasses import dataclass
from itertools import product

from tractlapse.core.compiled import map_threads
from tractlapse.differential.change import DECREASE, INCREASE, FibreChange
from tractlapse.differential.tracing import DifferenceTracker

CHANGE_THRESHOLDS = tuple(float(percent) for percent in range(5, 55, 5))
LENGTH_THRESHOLDS = tuple(float(mm) for mm in range(5, 55, 5))


@dataclass(frozen=True)
class Extent:
    count: int
    volume_mm3: float


@dataclass(frozen=True)
class Cell:
    change_threshold: float
    length_threshold: float
    decrease: Extent
    increase: Extent
    sham: Extent | None  # decreases in the true sham scan

    @property
    def fdr(self) -> float | None:
        """Sham findings over findings; without a sham scan the increases stand in. None without findings."""
        false = (self.sham or self.increase).count
        return min(1.0, false / self.decrease.count) if self.decrease.count else None


def sweep(
    change: FibreChange,
    sham: FibreChange | None,
    seeds: int,
    random_seed: int,
    threads: int = 1,
    thresholds: tuple[tuple[float, ...], tuple[float, ...]] = (CHANGE_THRESHOLDS, LENGTH_THRESHOLDS),
) -> list[Cell]:
    percents, lengths = thresholds[0], [mm * change.grid.scale for mm in thresholds[1]]
    sides = [(change, DECREASE), (change, INCREASE), *([(sham, DECREASE)] if sham else [])]
    fibres = [field.fibres for field, _ in sides]

    def row(job: tuple[float, int]) -> list[Extent]:
        percent, side = job
        field, sign = sides[side]
        outcomes = DifferenceTracker(fibres[side], field.beyond(sign, percent), seeds, random_seed).prune(lengths)
        return [Extent(outcome.count, len(outcome.voxels) * field.grid.voxel_volume) for outcome in outcomes]

    jobs = list(product(percents, range(len(sides))))
    rows = dict(zip(jobs, map_threads(row, jobs, threads), strict=True))
    return [
        Cell(percent, length, rows[percent, 0][n], rows[percent, 1][n], rows[percent, 2][n] if sham else None)
        for percent in percents
        for n, length in enumerate(lengths)
    ]
