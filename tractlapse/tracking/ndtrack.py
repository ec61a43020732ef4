"""ND-Track: each step is drawn from the voxel's Bingham density, weighted by a Watson prior about the heading.

The published form draws 500 candidates and picks one in proportion to exp(κ_w (heading·n)²). As the candidates grow
many, that tends to a Bingham density whose matrix is the voxel's plus κ_w heading headingᵀ, which is drawn directly.

In a voxel with two populations, one is first chosen by its share and by how well it fits the heading.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.bingham import Matrix, draw_bingham
from tractlapse.models.noddi_signal import LEAST_INDEX, concentration
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track, uniform
from tractlapse.tracking.tensor import padded

PAPER_CANDIDATES = 500
NARROWEST = float(concentration(np.array(LEAST_INDEX)))
MOST_LAG = 4.0  # steps
FADING = 6  # set on the narrow fan of validation/fanning.py
# After a row's matrix, each population's axis, concentration, tolerance of the heading, and weight (0 for none).
POPULATIONS, KAPPA, TOLERANCE, WEIGHT, WIDTH = 6, 3, 4, 5, 6

# Each voxel's row, or -1 where tracks stop; the rows' matrices; the prior; the number of candidates.
Table = tuple[IntArray, FloatArray, float, int]


@dataclass(frozen=True)
class BinghamField:
    grid: Grid
    white: BoolArray  # where tracks may run
    matrices: FloatArray  # (voxels of `white`, 6) in world axes; or with `with_populations`, two populations more
    prior: float  # κ_w, for 1 mm steps
    candidates: int = 0  # 0 draws from the limit of many candidates

    @property
    def padded_grid(self) -> Grid:
        """The grid of `table`: one voxel wider all round, so that the outermost voxels can be tracked."""
        return padded(self.grid)

    def table(self) -> Table:
        rows = np.full(self.padded_grid.shape, -1, np.int32)
        rows[np.pad(self.white, 1)] = np.arange(len(self.matrices))
        return rows, np.ascontiguousarray(self.matrices, np.float32), float(self.prior), int(self.candidates)


def tempered(falloff: FloatArray, prior: float) -> FloatArray:
    """The concentration to draw from, for streamlines to spread as widely as neurites with this `falloff` do.

    Steps drawn with c under the prior p settle at the concentration c + cp / (c + p), which is up to twice c.
    The fit's narrowest density stands for any narrower one, so the widening fades out towards it. A track needs
    about p / c steps to follow a bend, so a density that is wide already is left as it is.
    """
    exact = (falloff - 2 * prior + np.hypot(falloff, 2 * prior)) / 2
    faded = exact + (falloff - exact) * np.minimum(falloff / NARROWEST, 1) ** FADING
    return np.asarray(np.maximum(faded, np.minimum(falloff, prior / MOST_LAG)))


def with_populations(
    matrices: FloatArray, crossed: BoolArray, shares: FloatArray, kappas: FloatArray, axes: FloatArray, prior: float
) -> FloatArray:
    """Rows in which the voxels `crossed` have two Watson populations, given as (crossed, 2, ...)."""
    # A population blurred by the prior is nearly a Watson density of this concentration.
    tolerance = kappas * prior / (kappas + prior + 1e-9)
    columns = np.stack([tempered(kappas, prior), tolerance, shares], -1)
    return np.asarray(np.c_[matrices, unmask(np.concatenate([axes, columns], -1).reshape(-1, 2 * WIDTH), crossed)])


@inline_kernel
def _chance(rows: FloatArray, row: int, at: int, x: float, y: float, z: float) -> Any:
    """A population's share, times its density about the heading if there is one."""
    cosine, tolerance = rows[row, at] * x + rows[row, at + 1] * y + rows[row, at + 2] * z, rows[row, at + TOLERANCE]
    heading = x * x + y * y + z * z
    return rows[row, at + WEIGHT] * (1 + heading * tolerance) * np.exp(tolerance * (cosine * cosine - heading))


@inline_kernel
def _density(rows: FloatArray, row: int, dice: Array, x: float, y: float, z: float) -> Matrix:
    if rows.shape[1] == POPULATIONS or rows[row, POPULATIONS + WEIGHT] == 0:
        return rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3], rows[row, 4], rows[row, 5]
    first, second = _chance(rows, row, POPULATIONS, x, y, z), _chance(rows, row, POPULATIONS + WIDTH, x, y, z)
    at = POPULATIONS if uniform(dice) * (first + second) <= first else POPULATIONS + WIDTH
    a, b, c, kappa = rows[row, at], rows[row, at + 1], rows[row, at + 2], rows[row, at + KAPPA]
    return kappa * a * a, kappa * b * b, kappa * c * c, kappa * a * b, kappa * a * c, kappa * b * c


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
    xx, yy, zz, xy, xz, yz = _density(matrices, row, dice, x, y, z)
    matrix = (
        xx + pull * x * x,
        yy + pull * y * y,
        zz + pull * z * z,
        xy + pull * x * y,
        xz + pull * x * z,
        yz + pull * y * z,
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
