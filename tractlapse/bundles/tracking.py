"""Whole-brain tracking that keeps only the streamlines that pass some bundle's gates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tractlapse.bundles.gates import Gating, Selector, between_gates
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
        seeds = np.full_like(self.seeds, NOWHERE)
        seeds[chosen] = self.seeds[chosen]
        return replace(self, seeds=seeds)

    def select(self, gatings: Sequence[Gating], threads: int = 1) -> list[Selection]:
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


def _walk(grid: Grid) -> Walk:
    """A step longer than a voxel could jump a gate of one slice."""
    return Walk(min(STEP_MM, float(grid.adult.voxel_mm.min())))
