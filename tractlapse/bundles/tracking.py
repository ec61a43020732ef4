"""Whole-brain tracking that keeps only the streamlines that pass some bundle's gates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from tractlapse.anatomy._peaks import Peaks
from tractlapse.bundles._crossing import select_along_peaks
from tractlapse.bundles.gates import Gating, Selector, between_gates
from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.core import Walk, random_seeds, track_batches
from tractlapse.tracking.fact import fact_batch, fact_table
from tractlapse.tracking.ndtrack import BinghamField, dispersion_batch
from tractlapse.tracking.tensor import Limits, lattice_seeds, padded, tensor_batch, tensor_table

SEED_SPACING_MM, STEP_MM = 2.0, 1.0
DISPERSED_SEEDS_A_MM3 = 0.5
ENOUGH_STREAMLINES = 50  # of the tensor's, for a user's bundle to be tracked like the built-in ones
NO_SEED = -1  # of a streamline along the peaks, which are always tracked whole
NOWHERE = 1e6  # a seed there ends at once, and leaves the others their indices and so their random numbers


@dataclass(frozen=True)
class Selection:
    lines: Streamlines
    seeds: IntArray  # the indices of their seeds


@dataclass(frozen=True)
class Tracker:
    grid: Grid
    batch: Callable[..., int]
    table: Any
    seeds: FloatArray
    walk: Walk
    peaks: Peaks | None = None  # for the bundles that run through crossings

    @classmethod
    def of_tensors(cls, field: TensorField) -> "Tracker":
        """The settings of Aarnink et al. 2014."""
        seeds = lattice_seeds(field, SEED_SPACING_MM, Limits())
        return cls(field.grid, tensor_batch, tensor_table(field, Limits()), seeds, _walk(field.grid))

    @classmethod
    def fact(cls, field: TensorField, limits: Limits, spacing_mm: float) -> "Tracker":
        seeds = lattice_seeds(field, spacing_mm, limits)
        return cls(field.grid, fact_batch, fact_table(field, limits), seeds, _walk(field.grid))

    @classmethod
    def of_dispersion(cls, field: BinghamField, region: BoolArray, random_seed: int) -> "Tracker":
        field = replace(field, white=field.white & region, matrices=field.matrices[region[field.white]])
        count = int(DISPERSED_SEEDS_A_MM3 * field.white.sum() * field.grid.adult.voxel_volume)
        seeds = random_seeds(field.grid, field.white, count, random_seed)
        return cls(field.grid, dispersion_batch, field.table(), seeds, Walk(STEP_MM, random_seed=random_seed))

    def only(self, indices: Sequence[IntArray]) -> "Tracker":
        """This tracker with only these seeds, which gives their streamlines again without any having been stored."""
        chosen = np.concatenate([np.empty(0, np.int64), *indices])
        chosen = chosen[chosen != NO_SEED]
        seeds = np.full_like(self.seeds, NOWHERE)
        seeds[chosen] = self.seeds[chosen]
        return replace(self, seeds=seeds)

    def select(self, gatings: Sequence[Gating], threads: int = 1) -> list[Selection]:
        # ND-Track passes crossings by itself, but knows no course.
        by_peaks = [bool(one.course) or (one.crossing and self.batch is not dispersion_batch) for one in gatings]
        if self.peaks is None or not any(by_peaks):
            return self._select(gatings, threads)
        usual = [one for one, crossing in zip(gatings, by_peaks, strict=True) if not crossing]
        own = iter(self._select(usual, threads))
        other = iter(select_along_peaks(self.peaks, list(compress(gatings, by_peaks)), self.grid, threads))
        return [_unseeded(next(other)) if crossing else next(own) for crossing in by_peaks]

    def _select(self, gatings: Sequence[Gating], threads: int) -> list[Selection]:
        if not gatings:
            return []
        selector = Selector(gatings, self.grid)

        def sort(lines: Streamlines, seeds: IntArray) -> list[Selection]:
            passing = selector.passing(lines)
            some = np.asarray(passing.any(1))
            lines, seeds = lines.keep(some), seeds[some]
            return [Selection(lines.keep(chosen), seeds[chosen]) for chosen in passing[some].T]

        batches = track_batches(self.batch, self.table, padded(self.grid), self.seeds, self.walk, sort, threads)
        selections = []
        for index, gating in enumerate(gatings):
            lines = Streamlines.joined([batch[index].lines for batch in batches])
            seeds = np.concatenate([np.empty(0, np.int32), *(batch[index].seeds for batch in batches)], dtype=np.int32)
            selections.append(Selection(between_gates(lines, gating, self.grid) if gating.clip else lines, seeds))
        return selections


def _unseeded(lines: Streamlines) -> Selection:
    return Selection(lines, np.full(len(lines), NO_SEED, np.int32))


def _choose_tracking(gatings: Sequence[Gating], tracker: Tracker, threads: int = 1) -> list[Gating]:
    """A user's bundle that hardly any of the `tracker`'s streamlines reach is left to its peaks, if they do better."""
    built_in = {one.name.lower() for one in load_protocols()}
    own = [one for one in gatings if not one.course and one.name.lower() not in built_in]
    counts = {one.name: len(found.lines) for one, found in zip(own, tracker.select(own, threads), strict=True)}
    poor = [replace(one, crossing=True) for one in own if counts[one.name] < ENOUGH_STREAMLINES]
    better = {
        one.name: one
        for one, found in zip(poor, tracker.select(poor, threads), strict=True)
        if len(found.lines) > 2 * counts[one.name]
    }
    return [better.get(one.name, one) for one in gatings]


def _walk(grid: Grid) -> Walk:
    """A step longer than a voxel could jump a gate of one slice."""
    return Walk(min(STEP_MM, float(grid.adult.voxel_mm.min())))
