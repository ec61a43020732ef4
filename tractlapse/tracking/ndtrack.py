"""ND-Track: each step is drawn from the voxel's Bingham density, weighted by a Watson prior about the heading.

The published form draws 500 candidates and picks one in proportion to exp(κ_w (heading·n)²). As the candidates grow
many, that tends to a Bingham density whose matrix is the voxel's plus κ_w heading headingᵀ, which is drawn directly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.compiled import bare_kernel, inline_kernel
from tractlapse.geometry import Grid, transform
from tractlapse.models.bingham import Matrix, draw_bingham
from tractlapse.streamlines import Streamlines
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track, uniform

PAPER_CANDIDATES = 500

# Each voxel's row, or -1 where tracks stop; the rows' matrices; the prior; the number of candidates.
Table = tuple[IntArray, FloatArray, float, int]


@dataclass(frozen=True)
class BinghamField:
    grid: Grid
    white: BoolArray  # where tracks may run
    matrices: FloatArray  # (voxels of `white`, 6), world axes
    prior: float  # κ_w, for 1 mm steps
    candidates: int = 0  # 0 draws from the limit of many candidates

    @property
    def padded_grid(self) -> Grid:
        """The grid of `table`: one voxel wider all round, so that the outermost voxels can be tracked."""
        affine = self.grid.affine.copy()
        affine[:3, 3] = transform(affine, -np.ones(3))
        return Grid(tuple(size + 2 for size in self.grid.shape), affine)

    def table(self) -> Table:
        rows = np.full(self.padded_grid.shape, -1, np.int32)
        rows[np.pad(self.white, 1)] = np.arange(len(self.matrices))
        return rows, np.ascontiguousarray(self.matrices, np.float32), float(self.prior), int(self.candidates)


@bare_kernel
def _pick_candidate(matrix: Matrix, prior: float, count: int, dice: Array, x: float, y: float, z: float) -> Direction:
    """One pass suffices: each candidate replaces the choice with its share of the weight so far."""
    total, chosen = 0.0, (0.0, 0.0, 0.0)
    for _ in range(count):
        candidate = draw_bingham(matrix, dice)
        cosine = candidate[0] * x + candidate[1] * y + candidate[2] * z
        weight = np.exp(prior * (cosine * cosine - 1))
        total += weight
        if uniform(dice) * total <= weight:
            chosen = candidate
    return chosen


@inline_kernel
def follow_dispersion(
    field: Table, dice: Array, memory: FloatArray, i: float, j: float, k: float, x: float, y: float, z: float
) -> Direction:
    """At the seed the heading is zero, so the prior vanishes."""
    rows, matrices, prior, candidates = field
    row = rows[int(i + 0.5), int(j + 0.5), int(k + 0.5)]
    if row < 0:
        return STOP
    pull = 0.0 if candidates else prior
    matrix = (
        matrices[row, 0] + pull * x * x,
        matrices[row, 1] + pull * y * y,
        matrices[row, 2] + pull * z * z,
        matrices[row, 3] + pull * x * y,
        matrices[row, 4] + pull * x * z,
        matrices[row, 5] + pull * y * z,
    )
    if candidates:
        new_x, new_y, new_z = _pick_candidate(matrix, prior, candidates, dice, x, y, z)
    else:
        new_x, new_y, new_z = draw_bingham(matrix, dice)
    sign = -1.0 if new_x * x + new_y * y + new_z * z < 0 else 1.0
    return sign * new_x, sign * new_y, sign * new_z


@bare_kernel
def dispersion_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    return trace_seeds(follow_dispersion, field, frame, scratch, seeds, index, points, counts)


def track_dispersion(field: BinghamField, seeds: FloatArray, walk: Walk, threads: int = 1) -> Streamlines:
    return track(dispersion_batch, field.table(), field.padded_grid, seeds, walk, threads)
